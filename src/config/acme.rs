//! Where certificates come from, for the listeners that have `acme: true`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;
use url::{Host, Url};

use super::listener::read_certificates;
use super::validate::require;
use super::{Config, Error, de};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(remote = "Self", default, deny_unknown_fields)]
#[schemars(!remote)]
pub struct Acme {
    /// The address at which the authority may write to the operator.
    pub email: Option<String>,
    /// The authority's directory URL. The default is Let's Encrypt's.
    pub directory: String,
    /// The certificate by which to verify a private authority's own HTTPS, in PEM form.
    pub ca_file: Option<PathBuf>,
    /// The only challenge to answer. Without it, the other is tried after one fails.
    pub challenge: Option<Challenge>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Challenge {
    #[serde(rename = "tls-alpn-01")]
    TlsAlpn,
    #[serde(rename = "http-01")]
    Http,
}

impl Default for Acme {
    fn default() -> Self {
        Self {
            email: None,
            directory: instant_acme::LetsEncrypt::Production.url().into(),
            ca_file: None,
            challenge: None,
        }
    }
}

impl FromStr for Acme {
    type Err = String;

    fn from_str(_: &str) -> Result<Self, String> {
        Err("holds keys such as `email`; the switch is a listener's, as in `listen: { address: \"0.0.0.0:443\", acme: true }`".into())
    }
}

de::with_shorthand!(Acme, "keys such as `email`");

fn may_be_public(host: &str) -> bool {
    let is_public = |(_, top): (&str, &str)| !["localhost", "local", "internal"].contains(&top);
    !host.contains('_') && host.rsplit_once('.').is_some_and(is_public)
}

impl Config {
    pub fn uses_acme(&self) -> bool {
        self.listen.iter().any(|listener| listener.acme)
    }

    /// The hosts that get certificates. A wildcard would need a DNS challenge, and an address is no name.
    /// Let's Encrypt certifies no name that is not on the internet, though a private authority may.
    pub fn acme_hosts(&self) -> Vec<String> {
        let is_private = !self.acme.directory.contains(".letsencrypt.org/");
        let hosts = self.sites.iter().flat_map(|site| &site.hosts);
        let is_named = |host: &&String| {
            !host.starts_with('*')
                && matches!(Host::parse(host), Ok(Host::Domain(_)))
                && (is_private || may_be_public(host))
        };
        let mut seen = BTreeSet::new();
        hosts
            .filter(is_named)
            .filter(|host| seen.insert(*host))
            .cloned()
            .collect()
    }

    /// The challenges that the listeners can answer, in the order in which they are tried.
    pub fn acme_challenges(&self) -> Vec<Challenge> {
        let has_plain = self.listen.iter().any(|listener| !listener.is_https());
        match self.acme.challenge {
            Some(only) => vec![only],
            None if has_plain => vec![Challenge::TlsAlpn, Challenge::Http],
            None => vec![Challenge::TlsAlpn],
        }
    }

    pub(super) fn validate_acme(&self) -> Result<(), Error> {
        let Some(index) = self.listen.iter().position(|listener| listener.acme) else {
            return require(
                self.acme == Acme::default(),
                "acme",
                "no listener uses it; add `acme: true` to the one for HTTPS, or remove this",
            );
        };
        let key = format!("listen[{index}].acme");
        require(
            !self.acme_hosts().is_empty(),
            &key,
            "needs a name to certify; give a site `hosts` that are neither wildcards, addresses nor local names",
        )?;
        require(
            self.state_dir.is_some(),
            &key,
            "needs a place for its keys, and this user has no home directory; set `state_dir`",
        )?;
        let Acme {
            email,
            directory,
            ca_file,
            challenge,
        } = &self.acme;
        let is_address = |email: &String| {
            let is_plain = email
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && !b",:?<>".contains(&byte));
            is_plain
                && email
                    .split_once('@')
                    .is_some_and(|(user, host)| !user.is_empty() && host.contains('.'))
        };
        require(
            email.as_ref().is_none_or(is_address),
            "acme.email",
            "must be one address, such as ops@example.com",
        )?;
        require(
            Url::parse(directory).is_ok_and(|url| url.scheme() == "https"),
            "acme.directory",
            "must be the https:// URL of an authority's ACME directory",
        )?;
        require(
            *challenge != Some(Challenge::Http)
                || self.listen.iter().any(|listener| !listener.is_https()),
            "acme.challenge",
            "`http-01` needs a listener for plain HTTP; add one on port 80",
        )?;
        ca_file
            .iter()
            .try_for_each(|file| read_certificates("acme.ca_file", file).map(drop))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_private_authority_is_asked_for_local_names() {
        let hosts = "[example.com, localhost, intranet, a_b.example.com, nas.local]";
        let yaml = format!("sites: [{{ hosts: {hosts}, backends: 'http://127.0.0.1:1' }}]");
        let mut config = Config::from_flags(&yaml).unwrap();
        assert_eq!(config.acme_hosts(), ["example.com"]);
        config.acme.directory = "https://ca.internal/directory".into();
        assert_eq!(config.acme_hosts().len(), 5);
    }
}
