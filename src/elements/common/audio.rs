//! Raw audio as GStreamer hands it over: caps, and buffers of any layout.

use crate::dsp::pcm::{OUTPUT_FORMATS, RATES, Sample, decode};

/// What the elements that play audio take.
pub fn playback_caps() -> gst::Caps {
    gst_audio::AudioCapsBuilder::new_interleaved()
        .format_list(OUTPUT_FORMATS)
        .rate_range(RATES)
        .channels_range(1..=crate::playout::device::MAX_CHANNELS as i32)
        .build()
}

/// Reads the caps of a recording, where speaker positions mean nothing and are often absent or wrong.
pub fn unpositioned_info(
    caps: &gst::CapsRef,
) -> Result<gst_audio::AudioInfo, gst::glib::BoolError> {
    let mut caps = caps.to_owned();
    caps.make_mut().set("channel-mask", gst::Bitmask::new(0));
    gst_audio::AudioInfo::from_caps(&caps)
}

/// Below this size, a buffer's bookkeeping outweighs its audio.
const WORTH_KEEPING: usize = 1024;

/// Whole interleaved frames.
pub enum Frames {
    /// A buffer of aligned native floats.
    Mapped(gst::MappedBuffer<gst::buffer::Readable>),
    Decoded(Vec<f32>),
}

impl Frames {
    /// Lets go of the buffer.
    pub fn into_copy(self) -> Self {
        match self {
            Self::Mapped(_) => Self::Decoded(self.as_ref().to_vec()),
            decoded => decoded,
        }
    }
}

impl AsRef<[f32]> for Frames {
    fn as_ref(&self) -> &[f32] {
        match self {
            Self::Mapped(buffer) => bytemuck::cast_slice(buffer),
            Self::Decoded(samples) => samples,
        }
    }
}

/// Turns buffers of any layout into whole interleaved frames.
pub struct Reader {
    info: gst_audio::AudioInfo,
    /// The start of a frame that the next buffer ends: `filesrc` cuts anywhere.
    unfinished: Vec<u8>,
}

impl Reader {
    pub fn new(info: gst_audio::AudioInfo) -> Self {
        Self {
            info,

            unfinished: Vec::new(),
        }
    }

    pub fn info(&self) -> &gst_audio::AudioInfo {
        &self.info
    }

    /// Forgets a half-read frame, when what follows does not continue it.
    pub fn reset(&mut self) {
        self.unfinished.clear();
    }

    /// The frames of `buffer`. They may be kept: a pool's buffer is copied and goes back to it.
    pub fn read(&mut self, buffer: gst::Buffer) -> Result<Frames, gst::glib::BoolError> {
        let format = self.info.format();
        let frame_size = self.info.bpf() as usize;
        let map = (buffer.into_mapped_buffer_readable())
            .map_err(|_| gst::glib::bool_error!("the buffer cannot be mapped"))?;
        if self.info.layout() == gst_audio::AudioLayout::NonInterleaved {
            return self.interleave(map.buffer(), &map).map(Frames::Decoded);
        }
        if format == gst_audio::AUDIO_FORMAT_F32
            && self.unfinished.is_empty()
            && map.len() >= WORTH_KEEPING
            && map.len().is_multiple_of(frame_size)
            && map.as_ptr().cast::<f32>().is_aligned()
            && !is_pooled(map.buffer())
        {
            return Ok(Frames::Mapped(map));
        }

        Ok(Frames::Decoded(self.decode(&map)))
    }

    /// The whole frames that interleaved `bytes` complete.
    pub fn decode<T: Sample>(&mut self, mut bytes: &[u8]) -> Vec<T> {
        let format = self.info.format();
        let frame_size = self.info.bpf() as usize;
        let mut samples = Vec::new();
        if !self.unfinished.is_empty() {
            let (end, rest) = bytes.split_at(bytes.len().min(frame_size - self.unfinished.len()));
            self.unfinished.extend(end);
            if self.unfinished.len() == frame_size {
                decode(format, &self.unfinished, &mut samples);
                self.unfinished.clear();
            }
            bytes = rest;
        }
        let (whole, rest) = bytes.split_at(bytes.len() - bytes.len() % frame_size);
        decode(format, whole, &mut samples);
        self.unfinished.extend(rest);
        samples
    }

    fn interleave(
        &self,
        buffer: &gst::BufferRef,
        bytes: &[u8],
    ) -> Result<Vec<f32>, gst::glib::BoolError> {
        let channels = self.info.channels() as usize;
        let width = self.info.bpf() as usize / channels;
        let meta = buffer.meta::<gst_audio::AudioMeta>();
        let frames = meta
            .as_ref()
            .map_or(bytes.len() / width / channels, |meta| meta.samples());
        let mut samples = vec![0.0; frames * channels];
        let mut plane: Vec<f32> = Vec::with_capacity(frames);
        for channel in 0..channels {
            let offset = match &meta {
                Some(meta) => meta.offsets().get(channel).copied(),
                None => Some(channel * frames * width),
            };
            let bytes = offset
                .and_then(|offset| bytes.get(offset..offset + frames * width))
                .ok_or_else(|| {
                    gst::glib::bool_error!("channel {channel} lies outside the buffer")
                })?;
            plane.clear();
            decode(self.info.format(), bytes, &mut plane);
            let slots = samples.iter_mut().skip(channel).step_by(channels);
            slots.zip(&plane).for_each(|(slot, &sample)| *slot = sample);
        }
        Ok(samples)
    }
}

fn is_pooled(buffer: &gst::BufferRef) -> bool {
    // SAFETY: the reference keeps the buffer alive, and `pool` changes only when nobody holds it.
    unsafe { !(*buffer.as_ptr()).pool.is_null() }
}
