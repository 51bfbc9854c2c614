//! The two hottest loops in NEON, for 32-bit ARM.
//!
//! The compiler uses no vectors of floats there, because NEON rounds the very smallest numbers to
//! zero, and Rust's intrinsics for it are not stable.

use std::arch::asm;

use once_cell::sync::Lazy;

const HWCAP_NEON: libc::c_ulong = 1 << 12;

// SAFETY: the call only reads what the kernel handed to the process.
static IS_PRESENT: Lazy<bool> =
    Lazy::new(|| unsafe { libc::getauxval(libc::AT_HWCAP) } & HWCAP_NEON != 0);

/// Eight partial sums of `samples` times the weights that lie `blend` of the way from `below` to `above`.
pub fn weigh(
    samples: &[f32; 64],
    below: &[f32; 64],
    above: &[f32; 64],
    blend: f32,
) -> Option<[f32; 8]> {
    let mut sums = IS_PRESENT.then_some([0.0f32; 8])?;
    // SAFETY: the processor has NEON. Eight rounds read eight floats of each array, and then eight
    // are written. It changes only registers that a call may change.
    unsafe {
        asm!(
            ".fpu neon",
            "vdup.32 q0, r3",
            "vmov.i32 q2, #0",
            "vmov.i32 q3, #0",
            "mov r3, #8",
            "2:",
            "vld1.32 {{d16-d19}}, [r1]!",
            "vld1.32 {{d20-d23}}, [r2]!",
            "vld1.32 {{d24-d27}}, [r0]!",
            "vsub.f32 q10, q10, q8",
            "vsub.f32 q11, q11, q9",
            "vmla.f32 q8, q10, q0",
            "vmla.f32 q9, q11, q0",
            "subs r3, r3, #1",
            "vmla.f32 q2, q8, q12",
            "vmla.f32 q3, q9, q13",
            "bne 2b",
            "vst1.32 {{d4-d7}}, [r12]",
            in("r0") samples.as_ptr(),
            in("r1") below.as_ptr(),
            in("r2") above.as_ptr(),
            in("r3") blend.to_bits(),
            in("r12") sums.as_mut_ptr(),
            clobber_abi("C"),
            options(nostack),
        );
    }
    Some(sums)
}

/// The sum and the sum of squares in each lane, over every `step`th of `vectors`.
pub fn lane_sums<const N: usize>(vectors: &[[f32; N]], step: usize) -> Option<[[f32; N]; 2]> {
    const WIDTH: usize = 16;
    let is_possible = *IS_PRESENT && N.is_multiple_of(WIDTH) && !vectors.is_empty();
    let mut totals = is_possible.then_some([[0.0f32; N]; 2])?;
    for first in (0..N).step_by(WIDTH) {
        let mut both = [0.0f32; 2 * WIDTH];
        // SAFETY: the processor has NEON. Each round reads 16 floats within one of the vectors, and
        // then `both` is filled. It changes only registers that a call may change.
        unsafe {
            asm!(
                ".fpu neon",
                "vldm r3, {{d16-d31}}",
                "2:",
                "vldm r0, {{d0-d7}}",
                "add r0, r0, r1",
                "vadd.f32 q8, q8, q0",
                "vadd.f32 q9, q9, q1",
                "vadd.f32 q10, q10, q2",
                "vadd.f32 q11, q11, q3",
                "subs r2, r2, #1",
                "vmla.f32 q12, q0, q0",
                "vmla.f32 q13, q1, q1",
                "vmla.f32 q14, q2, q2",
                "vmla.f32 q15, q3, q3",
                "bne 2b",
                "vstm r3, {{d16-d31}}",
                in("r0") vectors.as_flattened()[first..].as_ptr(),
                in("r1") step * size_of::<[f32; N]>(),
                in("r2") vectors.len().div_ceil(step),
                in("r3") both.as_mut_ptr(),
                clobber_abi("C"),
                options(nostack),
            );
        }
        for (total, part) in std::iter::zip(&mut totals, both.chunks(WIDTH)) {
            total[first..first + WIDTH].copy_from_slice(part);
        }
    }
    Some(totals)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_sums_are_those_of_every_second_vector() {
        let vectors: [[f32; 32]; 3] =
            [1, 2, 3].map(|row| std::array::from_fn(|lane| (row * lane) as f32));
        let [sum, square] = super::lane_sums(&vectors, 2).unwrap();
        assert_eq!(sum, std::array::from_fn(|lane| (4 * lane) as f32));
        assert_eq!(
            square,
            std::array::from_fn(|lane| (10 * lane * lane) as f32)
        );
    }
}
