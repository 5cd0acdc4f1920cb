//! Reads text files that users write, in the encodings and line endings that editors produce.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use correlator::toml_file::Mistake;

/// Accepts UTF-8, or UTF-16 with a byte-order mark, and any style of line ending.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    decode_text(&bytes).with_context(|| path.display().to_string())
}

pub fn decode_text(bytes: &[u8]) -> Result<String> {
    Ok(decode(bytes)?.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String> {
    let from_pair: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return utf8(bytes),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(from_pair).collect();
    String::from_utf16(&units)
        .context("the file has a UTF-16 byte-order mark but is not valid UTF-16; save it as UTF-8")
}

/// Refuses legacy code pages: they cannot be told apart, and a wrong guess would alter a secret.
fn utf8(bytes: &[u8]) -> Result<String> {
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let readable = text.find('\0').unwrap_or(text.len());
    if readable < bytes.len() {
        let line = text[..readable].matches('\n').count() + 1;
        bail!("line {line} is not UTF-8; save the file as UTF-8");
    }
    Ok(text.to_owned())
}

/// Resolves a path relative to the file that names it, so that the working directory does not matter.
pub(crate) fn beside(file: &Path, relative: &Path) -> PathBuf {
    file.parent().unwrap_or(file).join(relative)
}

/// Prefixes an error with the name of the file that it is in.
pub fn in_file(path: &Path) -> impl Fn(Mistake) -> anyhow::Error {
    move |mistake| anyhow!("{}, {mistake}", path.display())
}
