//! The stored form of a compressed value: a version byte, then one Zstandard frame (RFC 8878) that
//! states its content's size and ends with a checksum.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use crate::error::{Error, Result};

/// The largest content. It stops a damaged frame from claiming all the memory.
pub const MAX_BYTES: usize = 48 << 20;

/// Higher levels take several times as long, and save less than a tenth more on these data.
const LEVEL: i32 = 1;

/// About twice as fast, for values that are soon deleted.
const FAST_LEVEL: i32 = -5;

thread_local! {
    // Setting up a context takes longer than compressing a small value.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// `version` identifies the encoding of `content`.
pub fn compress(version: u8, content: &[u8]) -> Result<Vec<u8>> {
    compress_at(LEVEL, version, content)
}

/// Like [`compress`], but the result is larger.
pub(crate) fn compress_fast(version: u8, content: &[u8]) -> Result<Vec<u8>> {
    compress_at(FAST_LEVEL, version, content)
}

fn compress_at(level: i32, version: u8, content: &[u8]) -> Result<Vec<u8>> {
    if content.len() > MAX_BYTES {
        return Err(std::io::Error::other("a value is too large to be stored").into());
    }
    let mut stored = Vec::with_capacity(1 + zstd_safe::compress_bound(content.len()));
    let written = COMPRESSOR.with_borrow_mut(|context| {
        context.set_parameter(CParameter::CompressionLevel(level))?;
        context.set_parameter(CParameter::ChecksumFlag(true))?;
        context.compress2(&mut stored, content)
    });
    written.map_err(|code| std::io::Error::other(zstd_safe::get_error_name(code)))?;
    stored.insert(0, version);
    stored.shrink_to_fit();
    Ok(stored)
}

/// Reads what [`compress`] wrote. `what` names the value in an error.
pub fn decompress(version: u8, stored: &[u8], what: &str) -> Result<Vec<u8>> {
    let Some(frame) = stored.strip_prefix(&[version]) else {
        return Err(Error::Unreadable(format!(
            "{what} is damaged, or from a later release of rks"
        )));
    };
    let size = zstd_safe::get_frame_content_size(frame).ok().flatten();
    let size = size.filter(|size| *size <= MAX_BYTES as u64).ok_or_else(|| damaged(what))?;
    let mut content = Vec::with_capacity(size as usize);
    let read = DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut content, frame));
    read.map(|_| content).map_err(|_| damaged(what))
}

pub(crate) fn damaged(what: &str) -> Error {
    Error::Unreadable(format!("{what} is damaged"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_bit_never_gives_other_content() {
        let content = b"one call, two halves; ".repeat(20);
        let stored = compress(1, &content).unwrap();
        assert_eq!(decompress(1, &stored, "it").unwrap(), content);
        for bit in 0..stored.len() * 8 {
            let mut changed = stored.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(decompress(1, &changed, "it").ok().is_none_or(|read| read == content));
        }
    }
}
