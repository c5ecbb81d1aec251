//! What visitors may send, and how much one address may ask.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use ipnet::{IpNet, Ipv6Net};
use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::List;
use super::validate::{above_zero, require};
use super::{Error, de};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub connections: usize,
    /// The largest size of an HTTP/1 request line and its headers together.
    #[serde(deserialize_with = "de::small_size")]
    #[schemars(with = "String")]
    pub header_size: usize,
    /// The time allowed for a TLS handshake, and for a request's headers from their first byte.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub header_timeout: Duration,
    /// The longest silence between requests, within an upload, or while a response is not read.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub idle_timeout: Duration,
    /// The largest body that a request may have.
    #[serde(deserialize_with = "de::optional_size")]
    #[schemars(with = "Option<String>")]
    pub upload_size: Option<u64>,
    #[serde(deserialize_with = "de::section")]
    pub per_address: PerAddress,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 10_000,
            header_size: 64 << 10,
            header_timeout: Duration::from_secs(15),
            idle_timeout: Duration::from_secs(60),
            upload_size: None,
            per_address: PerAddress::default(),
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PerAddress {
    /// The connections that one address may have open.
    pub connections: Option<NonZeroU32>,
    /// The requests a second that one address may make and the cache cannot answer.
    pub origin_rate: Option<f64>,
    /// How many such requests may come at once.
    origin_burst: Option<NonZeroU32>,
    /// IPv6 addresses that share this many bits count as one. A subscriber has at least a /64.
    pub ipv6_prefix: u32,
    #[serde(deserialize_with = "de::ranges")]
    #[schemars(with = "List<String>")]
    pub exempt: Vec<IpNet>,
}

impl Default for PerAddress {
    fn default() -> Self {
        Self {
            connections: None,
            origin_rate: None,
            origin_burst: None,
            ipv6_prefix: 64,
            exempt: Vec::new(),
        }
    }
}

impl PerAddress {
    /// The default lets a page and all its assets through.
    pub fn origin_burst(&self) -> NonZeroU32 {
        self.origin_burst
            .unwrap_or(NonZeroU32::MIN.saturating_add(99))
    }

    /// The one address that stands for all those that count as the same.
    pub fn network(&self, address: IpAddr) -> IpAddr {
        match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Net::new(address, self.ipv6_prefix as u8)
                .map_or(address, |net| net.network())
                .into(),
            address => address,
        }
    }
}

/// Whether an address is in any of the ranges.
pub fn is_within(ranges: &[IpNet], address: IpAddr) -> bool {
    ranges
        .iter()
        .any(|range| range.contains(&address.to_canonical()))
}

impl Limits {
    pub(super) fn validate(&self) -> Result<(), Error> {
        require(
            self.connections > 0,
            "limits.connections",
            "must be at least 1",
        )?;
        require(
            (1 << 10..=512 << 10).contains(&self.header_size),
            "limits.header_size",
            "must be from 1KiB to 512KiB",
        )?;
        let (header, idle) = (self.header_timeout, self.idle_timeout);
        above_zero(!header.is_zero(), "limits.header_timeout", "30s")?;
        above_zero(!idle.is_zero(), "limits.idle_timeout", "30s")?;
        above_zero(self.upload_size != Some(0), "limits.upload_size", "100MiB")?;
        let PerAddress {
            origin_rate,
            origin_burst,
            ipv6_prefix,
            ..
        } = self.per_address;
        require(
            origin_rate.is_none_or(|rate| (0.001..=1e6).contains(&rate)),
            "limits.per_address.origin_rate",
            "must be from 0.001 to 1000000 requests a second, such as 5",
        )?;
        require(
            origin_burst.is_none_or(|burst| origin_rate.is_some() && burst.get() <= 1_000_000),
            "limits.per_address.origin_burst",
            "needs `origin_rate`, and must be from 1 to 1000000",
        )?;
        require(
            (16..=128).contains(&ipv6_prefix),
            "limits.per_address.ipv6_prefix",
            "must be from 16 to 128, such as 64",
        )
    }
}
