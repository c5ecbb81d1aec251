//! One stored response.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::header::{
    AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_SECURITY_POLICY,
    CONTENT_SECURITY_POLICY_REPORT_ONLY, DATE, ETAG, TRANSFER_ENCODING,
};
use http::{HeaderName, HeaderValue, StatusCode, Version};
use parking_lot::Mutex;
use pingora::Result;
use pingora::http::ResponseHeader;

use super::disk::BodyFile;
use super::encoded::{EncodedVariants, declare_vary, is_worth_compressing};
use super::freshness::Freshness;
use super::held_links::HeldLinks;
use super::spool::Spool;
use super::{Format, Key, Policy, Prepared};
use crate::observation::CopyInfo;
use crate::target::Target;
use crate::time::Timestamp;

/// What an entry costs besides its bytes: its structures and prepared heads, moka's nodes and the allocator's slack.
const ENTRY_OVERHEAD: usize = 2048;
const HEADER_OVERHEAD: usize = 320;

#[derive(Debug)]
pub struct Entry {
    pub key: Key,
    /// A hash of the key and the `Vary` values.
    pub id: u128,
    /// A hash of the same things that is equal in every process.
    pub stable_id: u128,
    pub head: ResponseHeader,
    /// The body in the origin's coding. It is empty if there is a `file`.
    pub body: Bytes,
    /// Present if the body stays on the disk. Such an entry enters no room.
    pub file: Option<Arc<BodyFile>>,
    pub policy: Policy,
    pub links: HeldLinks,
    pub suggested: Mutex<Suggested>,
    pub(super) heads: ArcSwapOption<Vec<Arc<Prepared>>>,
    pub(super) encoded_variants: Arc<EncodedVariants>,
    pub(super) spool: Spool,
    pub(super) compressible: bool,
    pub(super) format: Option<Format>,
    /// The size without the links, the encoded variants and the spool.
    size: u64,
    purged: OnceLock<Timestamp>,
    renewing: AtomicBool,
}

/// A page's `Link` hints, as they were last worked out.
#[derive(Debug, Default)]
pub struct Suggested {
    pub pages: Option<Arc<[Target]>>,
    pub preload: Option<HeaderValue>,
    pub until: Timestamp,
}

/// The part of an entry that a revalidation keeps.
#[derive(Default)]
pub(super) struct Content {
    pub body: Bytes,
    pub file: Option<Arc<BodyFile>>,
    pub format: Option<Format>,
    pub links: HeldLinks,
    pub encoded_variants: Arc<EncodedVariants>,
}

impl Entry {
    pub(super) fn new(
        key: Key,
        ids: (u128, u128),
        response: &ResponseHeader,
        policy: Policy,
        content: Content,
    ) -> Result<Self> {
        let length = content
            .file
            .as_ref()
            .map_or(content.body.len(), |file| file.length as usize);
        Self::with_stored_head(
            key,
            ids,
            stored_head(response, &policy, length)?,
            policy,
            content,
        )
    }

    /// `head` is that of an earlier entry.
    pub(super) fn with_stored_head(
        key: Key,
        (id, stable_id): (u128, u128),
        mut head: ResponseHeader,
        policy: Policy,
        content: Content,
    ) -> Result<Self> {
        let Content {
            body,
            file,
            format,
            links,
            encoded_variants,
        } = content;
        let compressible = policy.compress
            && policy.coding.is_some()
            && is_worth_compressing(&head.headers, body.len());
        if compressible || head.headers.contains_key(CONTENT_ENCODING) {
            declare_vary(&mut head)?;
        }
        let fields = head
            .headers
            .iter()
            .map(|(n, v)| HEADER_OVERHEAD + n.as_str().len() + v.len());
        let size = ENTRY_OVERHEAD + key.target.as_str().len() + fields.sum::<usize>() + body.len();
        let (size, purged, renewing) = (size as u64, OnceLock::new(), AtomicBool::new(false));
        Ok(Self {
            key,
            id,
            stable_id,
            head,
            body,
            file,
            policy,
            links,
            encoded_variants,
            compressible,
            format,
            suggested: Mutex::default(),
            heads: ArcSwapOption::empty(),
            spool: Spool::default(),
            size,
            purged,
            renewing,
        })
    }

    pub(super) fn content(&self) -> Content {
        Content {
            body: self.body.clone(),
            file: self.file.clone(),
            format: self.format,
            links: self.links.clone(),
            encoded_variants: Arc::clone(&self.encoded_variants),
        }
    }

    /// The length of the body in the origin's coding.
    pub fn length(&self) -> u64 {
        self.file
            .as_ref()
            .map_or(self.body.len() as u64, |file| file.length)
    }

    /// The bytes that it takes in memory.
    pub fn weight(&self) -> u64 {
        self.size + self.links.weight() + self.encoded_variants.weight() + self.spool.weight()
    }

    /// The freshness that the origin gave, unless a purge has cut it short.
    pub fn freshness(&self) -> Freshness {
        let given = self.policy.freshness;
        let lifetime = self
            .purged
            .get()
            .map_or(given.lifetime, |at| given.lifetime.min(given.age(*at)));
        Freshness { lifetime, ..given }
    }

    pub(super) fn expire(&self, now: Timestamp) {
        self.purged.get_or_init(|| now);
    }

    /// When a purge cut its life short.
    pub(super) fn expired_at(&self) -> Option<Timestamp> {
        self.purged.get().copied()
    }

    /// `None` for a copy that was never fresh, which saves nobody a wait.
    pub fn info(&self) -> Option<CopyInfo> {
        let lifetime = self.policy.freshness.span();
        (!lifetime.is_zero()).then(|| CopyInfo {
            id: self.stable_id as u64,
            size: self.size
                + self.links.weight()
                + self.encoded_variants.weight()
                + self.file.as_ref().map_or(0, |file| file.length),
            lifetime,
            fresh_until: self.freshness().fresh_until(),
            origin_time: self.policy.origin_time,
            links: self.links.get().cloned(),
        })
    }

    /// True for the one caller who should renew it in the background.
    pub fn begin_renewal(&self) -> bool {
        !self.renewing.swap(true, Ordering::AcqRel)
    }

    pub fn end_renewal(&self) {
        self.renewing.store(false, Ordering::Release);
    }

    /// The stored head with the fields of a 304 laid over it (RFC 9111, section 3.2).
    pub fn head_updated_by(&self, not_modified: &ResponseHeader) -> Result<ResponseHeader> {
        let mut head = self.head.clone();
        head.remove_header(&DATE);
        for name in not_modified.headers.keys() {
            let mut stored = self.head.headers.get_all(name).iter();
            if describes_body(name)
                || (name == ETAG && self.head.headers.contains_key(ETAG))
                || stored.any(|value| is_nonce_policy(name, value))
            {
                continue;
            }
            head.remove_header(name);
            for value in not_modified.headers.get_all(name) {
                head.append_header(name, value)?;
            }
        }
        Ok(head)
    }
}

fn describes_body(name: &HeaderName) -> bool {
    [
        CONTENT_LENGTH,
        CONTENT_ENCODING,
        CONTENT_RANGE,
        TRANSFER_ENCODING,
    ]
    .contains(name)
}

/// A policy with a nonce is only right beside the body that it came with.
pub fn is_nonce_policy(name: &HeaderName, value: &HeaderValue) -> bool {
    (name == CONTENT_SECURITY_POLICY || name == CONTENT_SECURITY_POLICY_REPORT_ONLY)
        && value
            .as_bytes()
            .windows(7)
            .any(|word| word.eq_ignore_ascii_case(b"'nonce-"))
}

/// Values are copied, since the parsed ones keep the connection's whole read buffer alive.
fn stored_head(
    response: &ResponseHeader,
    policy: &Policy,
    length: usize,
) -> Result<ResponseHeader> {
    let mut head = ResponseHeader::build(response.status, Some(response.headers.len() + 4))?;
    head.set_version(Version::HTTP_11);
    for (name, value) in &response.headers {
        if !policy.withheld.contains(name)
            && ![AGE, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name)
        {
            head.append_header(name, value.as_bytes())?;
        }
    }
    if response.status != StatusCode::NO_CONTENT {
        head.set_content_length(length)?;
    }
    Ok(head)
}
