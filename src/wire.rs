//! Every value in Redis, on the disk or sent in an upgrade: a version, a CRC-32 of the rest, and the value in postcard's encoding.
//!
//! That encoding names no fields, so any change to a type that is sent needs a new version.

use http::{HeaderMap, HeaderName, HeaderValue};
use pingora::http::ResponseHeader;
use serde::{Deserialize, Serialize};

use crate::coding::crc32;

const VERSION: u8 = 1;
const HEAD_BYTES: usize = 5;

/// If postcard fails, the result is empty, which `decode` rejects.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![VERSION; HEAD_BYTES])
        .map(sealed)
        .unwrap_or_default()
}

/// Fills in the checksum.
pub fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    if let Some((head, value)) = bytes.split_at_mut_checked(HEAD_BYTES) {
        head[1..].copy_from_slice(&crc32(value).to_le_bytes());
    }
    bytes
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    let (sum, value) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
    (*sum == crc32(value).to_le_bytes()).then(|| postcard::from_bytes(value).ok())?
}

/// A response's head, from its status and fields as they were written.
pub fn head(status: u16, fields: &[(&str, Raw)]) -> Option<ResponseHeader> {
    let (mut parts, ()) = http::Response::new(()).into_parts();
    parts.status = status.try_into().ok()?;
    // The room to spare is for the fields that a response gets as it leaves.
    parts.headers = HeaderMap::try_with_capacity(fields.len() + 4).ok()?;
    for (name, Raw(value)) in fields {
        let (name, value) = (
            HeaderName::try_from(*name).ok()?,
            HeaderValue::from_bytes(value).ok()?,
        );
        parts.headers.try_append(name, value).ok()?;
    }
    Some(parts.into())
}

/// Bytes that are written in one piece. Serde would take a `Vec<u8>` a byte at a time.
#[derive(Clone, Copy, Deserialize)]
pub struct Raw<'a>(pub &'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_fixed_and_any_damage_or_other_version_is_unreadable() {
        let bytes = encode(&(300u32, Raw(b"ab")));
        assert_eq!(
            [&bytes[..1], &bytes[5..]].concat(),
            [1, 0xac, 2, 2, b'a', b'b']
        );
        let read = |bytes: &[u8]| decode::<(u32, Raw)>(bytes).map(|(n, raw)| (n, raw.0.to_vec()));
        assert_eq!(read(&bytes), Some((300, b"ab".into())));
        for at in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 2;
            assert_eq!((read(&damaged), read(&bytes[..at])), (None, None));
        }
    }
}
