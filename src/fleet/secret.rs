//! The secret that lets all nodes hash a visitor alike. Redis never sees it.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, anyhow};
use ring::hmac;
use ring::rand::SystemRandom;

use crate::config;
use crate::state_dir::new_state_file;

const FILE_NAME: &str = "fleet.secret";

#[derive(Clone)]
pub struct Secret {
    key: hmac::Key,
    /// Tells whether two nodes have the same secret.
    pub fingerprint: u16,
}

impl Secret {
    /// Without `fleet.secret_file`, one is kept in `state_dir`.
    pub fn load(config: &config::Fleet, state_dir: Option<&Path>) -> anyhow::Result<Self> {
        let text = match config.secret()? {
            Some(text) => text,
            None => state_dir.context("there is no `state_dir`").and_then(read_or_create).context(
                "cannot keep the fleet's secret; set `fleet.secret_file`, or a `state_dir` that this user may write to",
            )?,
        };
        let key = hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes());
        let fingerprint = u16::from_le_bytes(derive(&key, b"fingerprint"));
        Ok(Self { key, fingerprint })
    }

    /// The key that hashes visitors during the given period.
    pub fn visitor_key(&self, period: u64) -> [u8; 16] {
        let purpose = [&b"visitors"[..], &period.to_le_bytes()].concat();
        derive(&self.key, &purpose)
    }
}

fn derive<const N: usize>(key: &hmac::Key, purpose: &[u8]) -> [u8; N] {
    let tag = hmac::sign(key, purpose);
    std::array::from_fn(|index| tag.as_ref()[index])
}

/// Reads or creates the secret. Nodes that race to create it all end up with the first one's.
fn read_or_create(directory: &Path) -> anyhow::Result<String> {
    let path = directory.join(FILE_NAME);
    if !path.exists() {
        let random =
            ring::rand::generate(&SystemRandom::new()).map_err(|_| anyhow!("no randomness"))?;
        let mut file = new_state_file(directory)?;
        writeln!(file, "{:032x}", u128::from_le_bytes(random.expose()))?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(&path) {
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => {
                return Err(failure.error.into());
            }
            _ => log::info!(
                "made {}; every node needs the same",
                config::printable(&path.to_string_lossy())
            ),
        }
    }
    Ok(config::Fleet::read_secret(&path)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kept_secret_gives_the_same_keys_again_and_new_ones_each_period() {
        let [one, other] = [0; 2].map(|_| tempfile::tempdir().unwrap());
        let load = |home: &tempfile::TempDir| {
            Secret::load(&config::Fleet::default(), Some(home.path())).unwrap()
        };
        assert_eq!(load(&one).visitor_key(7), load(&one).visitor_key(7));
        assert_ne!(load(&one).visitor_key(7), load(&one).visitor_key(8));
        assert_ne!(load(&one).visitor_key(7), load(&other).visitor_key(7));
    }
}
