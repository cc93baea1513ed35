//! Files as editors save them, read as text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
///
/// A byte that is not UTF-8 becomes U+FFFD. That is harmless in a comment, and
/// [`refuse_undecoded`] catches it anywhere else.
pub fn read(path: &Path, most_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(most_bytes + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > most_bytes {
        bail!("{} is larger than the limit of {} MiB", path.display(), most_bytes >> 20);
    }
    Ok(decode(&bytes))
}

/// For a running daemon, which a pipe could keep waiting for ever.
pub fn check_regular(path: &Path) -> Result<()> {
    match path.metadata().is_ok_and(|found| !found.is_file()) {
        true => bail!("{} is not a regular file", path.display()),
        false => Ok(()),
    }
}

pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Refuses a value in which [`read`] met a byte that it could not decode.
pub fn refuse_undecoded(text: &str) -> Result<(), String> {
    match text.contains(char::REPLACEMENT_CHARACTER) {
        true => Err("holds a byte that is not UTF-8: save the file as UTF-8".into()),
        false => Ok(()),
    }
}
