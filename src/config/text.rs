//! Files as editors save them, read as text.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Pipes {
    #[default]
    Awaited,
    /// For a running daemon, which a pipe could keep waiting for ever.
    Refused,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gzipped or not.
///
/// A byte that is not UTF-8 becomes U+FFFD. That is harmless in a comment, and
/// a value that holds one is refused.
pub fn read(path: &Path, most_bytes: u64, pipes: Pipes) -> Result<String> {
    let cannot = || format!("cannot read {}", path.display());
    let flags = if pipes == Pipes::Refused { nix::libc::O_NONBLOCK } else { 0 };
    let file = File::options().read(true).custom_flags(flags).open(path).with_context(cannot)?;
    ensure!(
        pipes == Pipes::Awaited || file.metadata()?.is_file(),
        "{} is not a regular file, and a running daemon cannot wait for it",
        path.display()
    );
    let read_all = |input: &mut dyn Read| {
        let mut bytes = Vec::new();
        input.take(most_bytes + 1).read_to_end(&mut bytes).with_context(cannot)?;
        let (is_within, mebibytes) = (bytes.len() as u64 <= most_bytes, most_bytes >> 20);
        ensure!(is_within, "{} is larger than the limit of {mebibytes} MiB", path.display());
        Ok(bytes)
    };
    let mut bytes = read_all(&mut &file)?;
    if bytes.starts_with(&GZIP_MAGIC) {
        bytes = read_all(&mut MultiGzDecoder::new(&bytes[..]))?;
    }
    // Each such byte becomes three.
    let strays = bytes.utf8_chunks().map(|chunk| chunk.invalid().len() as u64).sum::<u64>();
    ensure!(strays <= most_bytes / 8, "{} is not text", path.display());
    Ok(decode(bytes))
}

/// Names a character on the line at `offset` that looks like TOML's own, as web pages and word
/// processors put in.
pub fn name_lookalike(text: &str, offset: usize) -> Option<String> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..].split(['\n', '#']).next()?;
    line.chars().filter(|c| !c.is_ascii()).find_map(|c| {
        let (name, plain) = match c {
            '\u{a0}' | '\u{202f}' => ("a no-break space", "space"),
            '\u{200b}'..='\u{200f}' | '\u{feff}' => ("an invisible character", "space"),
            '‘' | '’' | '“' | '”' | '„' => ("a curly quote", "quote"),
            _ if c.is_whitespace() => ("an unusual space", "space"),
            _ => return None,
        };
        Some(format!(
            "this line has {name} (U+{:04X}): put a plain {plain} in its place",
            u32::from(c)
        ))
    })
}

/// It works in place where it can, since a trace may be large.
pub fn decode(bytes: impl Into<Vec<u8>>) -> String {
    let mut bytes = bytes.into();
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let letters = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
        String::from_iter(letters.map(|letter| letter.unwrap_or(char::REPLACEMENT_CHARACTER)))
    };
    match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => bytes = utf16(u16::from_le_bytes).into(),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => bytes = utf16(u16::from_be_bytes).into(),
        _ => {}
    }
    let mut last = 0;
    bytes.retain_mut(|byte| {
        let is_second_half = (std::mem::replace(&mut last, *byte), *byte) == (b'\r', b'\n');
        *byte = if *byte == b'\r' { b'\n' } else { *byte };
        !is_second_half
    });
    bytes.shrink_to_fit();
    let mut text = String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    text
}

/// Refuses TOML whose tree would not fit in memory, before that is built.
pub fn check_toml_size(text: &str) -> Result<(), String> {
    const MOST_TABLES: usize = 500_000;
    const MOST_TOKENS: usize = 4_000_000;
    let (mut tables, mut tokens) = (0, 0);
    for token in toml_parser::Source::new(text).lex() {
        use toml_parser::lexer::TokenKind::{Dot, LeftCurlyBracket, LeftSquareBracket};
        tables += usize::from(matches!(token.kind(), LeftCurlyBracket | LeftSquareBracket | Dot));
        tokens += 1;
    }
    match tables <= MOST_TABLES && tokens <= MOST_TOKENS {
        true => Ok(()),
        false => Err(format!(
            "TOML may have {MOST_TABLES} tables, lists and dots, and {MOST_TOKENS} words, signs and spaces"
        )),
    }
}
