//! Content codings: naming, choosing, applying and undoing them.

use std::io::{self, BufRead, Read, Write};

use brotli::DecompressorWriter;
use flate2::write::{DeflateDecoder, GzEncoder, MultiGzDecoder, ZlibDecoder, ZlibEncoder};
use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use serde::{Deserialize, Serialize};
use strum::{EnumCount, EnumIter, EnumString, IntoStaticStr};

use crate::fields::{members, weighted};

/// 8 MiB, the most that RFC 9659 allows on the web. Brotli's own format stops at 16 MiB.
const MAX_ZSTD_WINDOW_LOG: u32 = 23;
const BROTLI_BUFFER_BYTES: usize = 16 << 10;
/// The first byte of a stream in Brotli's large-window extension. No browser accepts it, and its
/// window can take 1 GiB of memory.
const BROTLI_LARGE_WINDOW: u8 = 0x11;
/// A body is compressed once, while a visitor waits. Higher levels cost far more than they save.
const BROTLI_QUALITY: u32 = 5;
const BROTLI_WINDOW_LOG: u32 = 20;
const ZSTD_LEVEL: i32 = 6;

/// The disk cache stores these, so a new one goes at the end.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    EnumCount,
    EnumIter,
    EnumString,
    IntoStaticStr,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Coding {
    Identity,
    #[strum(to_string = "gzip", serialize = "x-gzip")]
    Gzip,
    Deflate,
    #[strum(serialize = "br")]
    Brotli,
    Zstd,
}

impl Coding {
    /// The coding of a response. `None` for an unknown coding, or several.
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let mut codings = members(response, CONTENT_ENCODING)
            .map(Self::named)
            .filter(|c| *c != Some(Self::Identity));
        let first = codings.next().unwrap_or(Some(Self::Identity));
        first.filter(|_| codings.next().is_none())
    }

    pub fn named(name: &[u8]) -> Option<Self> {
        // Every hit reads `Accept-Encoding`, and browsers write these in lower case.
        match name {
            b"gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            b"br" => Some(Self::Brotli),
            b"zstd" => Some(Self::Zstd),
            _ => std::str::from_utf8(name).ok()?.trim().parse().ok(),
        }
    }

    /// Returns a writer that decodes into `sink`. `first` is the body's first byte.
    pub fn decoder<W: Write + Send + 'static>(
        self,
        first: u8,
        sink: W,
    ) -> io::Result<Box<dyn Decoder<W>>> {
        Ok(match self {
            Self::Identity => Box::new(io::BufWriter::with_capacity(0, sink)),
            Self::Gzip => Box::new(MultiGzDecoder::new(sink)),
            // `deflate` means zlib, but some servers leave its header out and browsers accept that.
            Self::Deflate if first & 0x8f == 0x08 => Box::new(ZlibDecoder::new(sink)),
            Self::Deflate => Box::new(DeflateDecoder::new(sink)),
            Self::Brotli if first == BROTLI_LARGE_WINDOW => {
                return Err(io::ErrorKind::InvalidData.into());
            }
            Self::Brotli => Box::new(DecompressorWriter::new(sink, BROTLI_BUFFER_BYTES)),
            Self::Zstd => {
                let mut decoder = zstd::stream::write::Decoder::new(sink)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }

    /// Returns a reader that decodes `body`.
    pub fn reader<'a>(
        self,
        mut body: impl BufRead + Send + 'a,
    ) -> io::Result<Box<dyn Read + Send + 'a>> {
        let first = body.fill_buf()?.first().copied();
        Ok(match self {
            Self::Identity => Box::new(body),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
            Self::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(body)),
            Self::Brotli if first == Some(BROTLI_LARGE_WINDOW) => {
                return Err(io::ErrorKind::InvalidData.into());
            }
            Self::Brotli => Box::new(brotli::Decompressor::new(body, BROTLI_BUFFER_BYTES)),
            Self::Zstd => {
                let mut decoder = zstd::stream::read::Decoder::with_buffer(body)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }

    /// Fails if the body is damaged, cut short, or decodes to more than `limit` bytes.
    pub fn decode(self, body: &[u8], limit: u64) -> io::Result<Vec<u8>> {
        let plain = self.decode_start(body, limit.saturating_add(1))?;
        if plain.len() as u64 > limit {
            Err(io::ErrorKind::FileTooLarge.into())
        } else {
            Ok(plain)
        }
    }

    /// Decodes up to `length` bytes. Fails if the body is damaged or cut short before that.
    pub fn decode_start(self, body: &[u8], length: u64) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        self.reader(body)?.take(length).read_to_end(&mut plain)?;
        Ok(plain)
    }

    pub fn encode(self, plain: Vec<u8>) -> io::Result<Vec<u8>> {
        let level = flate2::Compression::default();
        match self {
            Self::Identity => Ok(plain),
            Self::Gzip => {
                let mut encoder = GzEncoder::new(Vec::new(), level);
                encoder.write_all(&plain).and_then(|()| encoder.finish())
            }
            Self::Deflate => {
                let mut encoder = ZlibEncoder::new(Vec::new(), level);
                encoder.write_all(&plain).and_then(|()| encoder.finish())
            }
            Self::Brotli => {
                let mut encoder = brotli::CompressorWriter::new(
                    Vec::new(),
                    BROTLI_BUFFER_BYTES,
                    BROTLI_QUALITY,
                    BROTLI_WINDOW_LOG,
                );
                encoder.write_all(&plain).map(|()| encoder.into_inner())
            }
            Self::Zstd => zstd::bulk::compress(&plain, ZSTD_LEVEL),
        }
    }
}

/// A request's `Accept-Encoding`, as a weight in thousandths for each coding.
#[derive(Clone, Copy, Debug, Default)]
pub struct Accepted([u16; Coding::COUNT]);

impl Accepted {
    /// Without the header, only the identity is taken to be understood.
    pub fn of(request: &HeaderMap) -> Self {
        let (mut named, mut others) = ([None; Coding::COUNT], 0);
        for (name, weight) in weighted(request, ACCEPT_ENCODING) {
            match Coding::named(name) {
                Some(coding) => named[coding as usize] = Some(weight),
                None if name == b"*" => others = weight,
                None => {}
            }
        }
        Self(named.map(|weight| weight.unwrap_or(others)))
    }

    /// The identity is always allowed, as the last resort.
    pub fn allows(self, coding: Coding) -> bool {
        coding == Coding::Identity || self.0[coding as usize] > 0
    }

    /// The coding with the highest weight. A tie goes to the one that gives the smallest bodies.
    pub fn preferred(self) -> Coding {
        let rising = [Coding::Identity, Coding::Gzip, Coding::Zstd, Coding::Brotli];
        let allowed = rising.into_iter().filter(|coding| self.allows(*coding));
        allowed
            .max_by_key(|coding| self.0[*coding as usize])
            .unwrap_or(Coding::Identity)
    }
}

pub trait Decoder<W>: Write + Send {
    fn sink(&mut self) -> &mut W;
}

macro_rules! decoders {
    ($($decoder:ty),*) => {$(
        impl<W: Write + Send> Decoder<W> for $decoder {
            fn sink(&mut self) -> &mut W {
                self.get_mut()
            }
        }
    )*};
}

decoders!(
    io::BufWriter<W>,
    MultiGzDecoder<W>,
    ZlibDecoder<W>,
    DeflateDecoder<W>,
    DecompressorWriter<W>,
    zstd::stream::write::Decoder<'static, W>
);

/// gzip's checksum.
pub fn crc32(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    #[test]
    fn the_preferred_coding_follows_the_weights_and_zero_forbids() {
        for (accepted, preferred) in [
            ("gzip, deflate, br, zstd", Coding::Brotli),
            ("br;q=0, GZIP", Coding::Gzip),
            ("br; q=0.2, zstd;q=0.5", Coding::Zstd),
            ("*, br;q=0", Coding::Zstd),
            ("gzip;q=0.5, identity", Coding::Identity),
            ("gzip;q=0, sdch", Coding::Identity),
            ("br;Q=0, zstd;q=x, gzip;level=1;q=0.1", Coding::Gzip),
            ("", Coding::Identity),
        ] {
            let request = headers(&[("accept-encoding", accepted)]);
            assert_eq!(Accepted::of(&request).preferred(), preferred, "{accepted}");
        }
    }

    #[test]
    fn only_a_whole_body_within_the_limit_decodes() {
        let plain: Vec<u8> = (0..5000)
            .flat_map(|n: u32| n.to_string().into_bytes())
            .collect();
        for coding in [Coding::Gzip, Coding::Deflate, Coding::Brotli, Coding::Zstd] {
            let (body, size) = (coding.encode(plain.clone()).unwrap(), plain.len() as u64);
            assert_eq!(coding.decode(&body, size).unwrap(), plain);
            assert!(coding.decode(&body, size - 1).is_err(), "{coding:?}");
            let half = &body[..body.len() / 2];
            assert!(coding.decode(half, size).is_err(), "{coding:?}");
        }
    }
}
