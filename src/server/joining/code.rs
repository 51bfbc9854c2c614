//! The join code: a house's whole key, in letters that survive being read out and typed.
//!
//! It is Crockford's base 32 of one byte for the form, the key, and three bytes of a hash of both.

use anyhow::{Context, Result, ensure};
use data_encoding::{Encoding, HEXLOWER, Specification};
use sha2::{Digest, Sha256};

use crate::group::wire::Key;
use crate::node::key_file;

/// A key of hexadecimal digits is packed, which halves its code.
const AS_IT_IS: u8 = 0;
const PACKED: u8 = 1;
const CHECK: usize = 3;
const GROUP: usize = 4;

fn base32() -> Encoding {
    let mut letters = Specification::new();
    letters.symbols.push_str("0123456789ABCDEFGHJKMNPQRSTVWXYZ");
    letters
        .translate
        .from
        .push_str("abcdefghjkmnpqrstvwxyzOoIiLl");
    letters
        .translate
        .to
        .push_str("ABCDEFGHJKMNPQRSTVWXYZ001111");
    letters.encoding().expect("it is a valid alphabet")
}

/// 128 random bits.
pub fn new_key() -> Result<Key> {
    Ok(Key(HEXLOWER
        .encode(&key_file::random::<16>()?)
        .into_bytes()))
}

pub fn write(key: &Key) -> String {
    let mut bytes = match HEXLOWER.decode(&key.0) {
        Ok(packed) => [&[PACKED][..], &packed].concat(),
        Err(_) => [&[AS_IT_IS][..], &key.0].concat(),
    };
    bytes.extend(&Sha256::digest(&bytes)[..CHECK]);
    let letters = base32().encode(&bytes);
    let groups = letters
        .as_bytes()
        .chunks(GROUP)
        .map(String::from_utf8_lossy);
    Vec::from_iter(groups).join("-")
}

/// Case, spaces, dashes and quotes do not matter.
pub fn read(code: &str) -> Result<Key> {
    const WRONG: &str = "that is no join code, or one with a mistake in it; compare it with the one that the server prints";
    let letters = String::from_iter(code.chars().filter(|own| own.is_alphanumeric()));
    let bytes = base32().decode(letters.as_bytes()).ok().context(WRONG)?;
    let (body, check) = bytes.split_last_chunk::<CHECK>().context(WRONG)?;
    ensure!(Sha256::digest(body).starts_with(check), WRONG);
    let key = match body.split_first() {
        Some((&PACKED, packed)) => HEXLOWER.encode(packed).into_bytes(),
        Some((&AS_IT_IS, key)) => key.to_vec(),
        _ => anyhow::bail!("that join code is of a later release; upgrade this device"),
    };
    ensure!(key.len() >= key_file::SHORTEST, WRONG);
    Ok(Key(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_key_comes_back_however_its_code_is_typed() {
        let made = new_key().unwrap();
        assert_eq!(write(&made).len(), 39);
        for key in [
            made.0,
            b"Correct horse battery staple".to_vec(),
            vec![0xff; 33],
            vec![b'A'; 64],
        ] {
            let code = write(&Key(key.clone()));
            let sloppy = code
                .to_lowercase()
                .replace('-', " \u{2013} ")
                .replace('0', "O")
                .replace('1', "l");
            assert_eq!(read(&code).unwrap().0, key);
            assert_eq!(read(&format!("\"{sloppy}\"\r\n")).unwrap().0, key);
        }
    }

    #[test]
    fn a_wrong_or_missing_letter_is_noticed() {
        let code = write(&Key(b"000102030405060708090a0b0c0d0e0f".to_vec()));
        for (place, letter) in code.char_indices().filter(|(_, own)| *own != '-') {
            let (before, after) = (&code[..place], &code[place + 1..]);
            let other = if letter == 'X' { 'Y' } else { 'X' };
            assert!(read(&format!("{before}{other}{after}")).is_err());
            assert!(read(&format!("{before}{after}")).is_err());
        }
        assert!(read("").is_err());
    }
}
