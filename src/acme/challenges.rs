//! The answers by which the authority checks that this proxy serves a host.

use std::sync::Arc;

use instant_acme::KeyAuthorization;
use parking_lot::RwLock;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls_pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::sign::CertifiedKey;

use crate::config::{Challenge, crypto_provider};

/// The path of an HTTP challenge, before its token.
pub const CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";
/// The ALPN protocol of a TLS challenge (RFC 8737).
pub const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";

/// Certificates are ordered one at a time, so at most one challenge is open.
#[derive(Debug, Default)]
pub struct Challenges(RwLock<Option<Answer>>);

#[derive(Debug)]
enum Answer {
    Text {
        token: String,
        text: String,
    },
    Certificate {
        host: String,
        key: Arc<CertifiedKey>,
    },
}

impl Challenges {
    /// The body for a request path, if that is the open challenge's.
    pub fn text(&self, path: &str) -> Option<String> {
        let asked = path.strip_prefix(CHALLENGE_PATH)?;
        match self.0.read().as_ref()? {
            Answer::Text { token, text } if token == asked => Some(text.clone()),
            _ => None,
        }
    }

    pub fn certificate(&self, asked: &str) -> Option<Arc<CertifiedKey>> {
        match self.0.read().as_ref()? {
            Answer::Certificate { host, key } if host == asked => Some(Arc::clone(key)),
            _ => None,
        }
    }

    pub(super) fn open(
        &self,
        kind: Challenge,
        host: &str,
        token: &str,
        proof: &KeyAuthorization,
    ) -> anyhow::Result<()> {
        let answer = match kind {
            Challenge::Http => Answer::Text {
                token: token.into(),
                text: proof.as_str().into(),
            },
            Challenge::TlsAlpn => Answer::Certificate {
                host: host.into(),
                key: Arc::new(proving(host, proof)?),
            },
        };
        *self.0.write() = Some(answer);
        Ok(())
    }

    pub(super) fn close(&self) {
        self.0.write().take();
    }
}

fn proving(host: &str, proof: &KeyAuthorization) -> anyhow::Result<CertifiedKey> {
    let (mut params, key) = (CertificateParams::new([host.into()])?, KeyPair::generate()?);
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(
        proof.digest().as_ref(),
    )];
    let chain = vec![params.self_signed(&key)?.into()];
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    // `from_der` would refuse the certificate for its critical extension.
    Ok(CertifiedKey::new(
        chain,
        crypto_provider()?.key_provider.load_private_key(key)?,
    ))
}
