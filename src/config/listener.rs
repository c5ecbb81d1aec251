//! Where visitors connect, and where their requests are logged.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::crypto::ring::{self, kx_group};
use tokio_rustls::rustls::sign::CertifiedKey;

use super::load::{LARGEST_FILE, read_text};
use super::schema::{List, Scalar, or_shorthand};
use super::{Error, de, parse_address};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(remote = "Self", deny_unknown_fields)]
#[schemars(!remote, transform = or_shorthand)]
pub struct Listener {
    #[serde(deserialize_with = "de::address")]
    #[schemars(with = "Scalar")]
    pub address: SocketAddr,
    /// Certificates from files. The first is used if no other matches the host.
    #[serde(default, deserialize_with = "de::list")]
    #[schemars(with = "List<Certificate>")]
    pub tls: Vec<Certificate>,
    /// Serve HTTPS, with certificates for the sites' hosts from an ACME authority.
    #[serde(default)]
    pub acme: bool,
    /// Connections from `trusted_proxies` begin with a PROXY header.
    #[serde(default)]
    pub proxy_protocol: bool,
}

impl Listener {
    pub fn is_https(&self) -> bool {
        self.acme || !self.tls.is_empty()
    }
}

impl From<SocketAddr> for Listener {
    fn from(address: SocketAddr) -> Self {
        Self {
            address,
            tls: Vec::new(),
            acme: false,
            proxy_protocol: false,
        }
    }
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_address(text).map(Self::from)
    }
}

de::with_shorthand!(
    Listener,
    "an address such as 127.0.0.1:8080, or `{ address: … }`"
);

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    /// The chain in PEM form, the site's own certificate first.
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Certificate {
    /// No error repeats what the key's file holds.
    pub fn load(&self) -> Result<CertifiedKey, Error> {
        let chain = read_certificates("cert", &self.cert)?;
        let fail = |cause: &str| Error::new("key", format!("{}: {cause}", self.key.display()));
        let text = read_text(&self.key, LARGEST_FILE).map_err(|error| fail(&error.to_string()))?;
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| fail("it must hold a private key in PEM form, without a passphrase"))?;
        let chain = chain.into_iter().map(CertificateDer::from).collect();
        CertifiedKey::from_der(chain, key, crypto_provider()?).map_err(|error| {
            let cert = self.cert.display();
            fail(&format!("it does not go with {cert} ({error})"))
        })
    }
}

/// Returns ring, which Pingora also uses for backends and which builds with a C compiler alone.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, which docs/https.md says"
)]
pub fn crypto_provider() -> Result<&'static Arc<CryptoProvider>, Error> {
    // A backend is sent a key for the first of these, and P-384 is far slower than the others.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    // It is installed already if this is not the first call.
    drop(
        CryptoProvider {
            kx_groups,
            ..ring::default_provider()
        }
        .install_default(),
    );
    CryptoProvider::get_default().ok_or_else(|| Error::new("tls", "this build has no TLS"))
}

/// The certificates of a PEM file, as DER. Errors name `key`.
pub(super) fn read_certificates(key: &str, file: &Path) -> Result<Vec<Vec<u8>>, Error> {
    let fail = |cause: &str| Error::new(key, format!("{}: {cause}", file.display()));
    let text = read_text(file, LARGEST_FILE).map_err(|error| fail(&error.to_string()))?;
    let readable = |der: &CertificateDer<'_>| x509_parser::parse_x509_certificate(der).is_ok();
    let all = CertificateDer::pem_slice_iter(text.as_bytes())
        .map(|der| Some(der.ok().filter(readable)?.to_vec()));
    all.collect::<Option<Vec<_>>>()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| {
            fail("it must hold certificates in PEM form, each from `-----BEGIN CERTIFICATE-----`")
        })
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(remote = "Self", deny_unknown_fields)]
#[schemars(!remote, transform = or_shorthand)]
pub struct AccessLog {
    /// `-` is standard output.
    pub path: PathBuf,
    #[serde(default)]
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Combined,
    Json,
}

impl AccessLog {
    /// nginx's `access_log off` turns the log off, and so it does here.
    pub(super) fn is_off(&self) -> bool {
        ["off", "false", "no", "none"]
            .iter()
            .any(|word| self.path.as_os_str().eq_ignore_ascii_case(word))
    }

    pub fn is_standard_output(&self) -> bool {
        self.path == Path::new("-")
    }
}

impl FromStr for AccessLog {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self {
            path: text.into(),
            format: LogFormat::default(),
        })
    }
}

de::with_shorthand!(AccessLog, "a file's path, or `{ path: …, format: … }`");
