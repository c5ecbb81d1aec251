//! A copy's links. Those from the disk are decoded only when they are needed, which few hits do.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::links::Links;

#[derive(Clone, Debug, Default)]
pub struct HeldLinks {
    /// The links as the disk has them. It is empty unless they were read from there.
    encoded: Bytes,
    /// The links and their weight.
    decoded: OnceLock<Option<(Arc<Links>, usize)>>,
}

impl From<Links> for HeldLinks {
    fn from(links: Links) -> Self {
        Self {
            encoded: Bytes::new(),
            decoded: Some(weighed(links)).into(),
        }
    }
}

impl HeldLinks {
    /// `encoded` is what [`Self::encode`] gave.
    pub fn from_encoded(encoded: Bytes) -> Self {
        Self {
            encoded,
            decoded: OnceLock::new(),
        }
    }

    /// The result is empty if the body was not scanned.
    pub fn encode(&self) -> Vec<u8> {
        let encode = |links: &Arc<Links>| postcard::to_allocvec(&(links, &links.wildcard_params));
        self.get()
            .and_then(|links| encode(links).ok())
            .unwrap_or_default()
    }

    /// Whether the body was scanned.
    pub fn is_present(&self) -> bool {
        !self.encoded.is_empty() || self.get().is_some()
    }

    pub fn get(&self) -> Option<&Arc<Links>> {
        self.decode().map(|(links, _)| links)
    }

    /// The bytes that they take in memory, once they have been decoded.
    pub fn weight(&self) -> u64 {
        (self.encoded.len() + self.decode().map_or(0, |(_, weight)| *weight)) as u64
    }

    fn decode(&self) -> Option<&(Arc<Links>, usize)> {
        let decode = || {
            let (links, wildcard_params) = postcard::from_bytes(&self.encoded).ok()?;
            Some(weighed(Links {
                wildcard_params,
                ..links
            }))
        };
        self.decoded.get_or_init(decode).as_ref()
    }
}

fn weighed(links: Links) -> (Arc<Links>, usize) {
    let weight = links.weight();
    (Arc::new(links), weight)
}
