//! The cache's second tier.

use std::path::PathBuf;

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::Deserialize;

use super::validate::require;
use super::{Error, de};

const SMALLEST: ByteSize = ByteSize::kib(64);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Disk {
    /// A directory that nothing else uses.
    pub path: PathBuf,
    #[serde(deserialize_with = "de::size")]
    #[schemars(with = "String")]
    pub size: u64,
    /// The largest body that is kept. Without it, that is a quarter of `size`.
    #[serde(default, deserialize_with = "de::optional_size")]
    #[schemars(with = "Option<String>")]
    max_object_size: Option<u64>,
}

impl Disk {
    pub fn max_object_size(&self) -> u64 {
        self.max_object_size.unwrap_or(self.size / 4)
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        require(
            !self.path.as_os_str().is_empty(),
            "cache.disk.path",
            "is empty; name a directory, such as /var/cache/foresail",
        )?;
        require(
            self.size >= SMALLEST.as_u64(),
            "cache.disk.size",
            format!("must be at least {SMALLEST}; give a size such as 10GiB"),
        )?;
        require(
            (1..=self.size).contains(&self.max_object_size()),
            "cache.disk.max_object_size",
            format!(
                "must be above zero, and at most `cache.disk.size` ({})",
                ByteSize(self.size)
            ),
        )
    }
}
