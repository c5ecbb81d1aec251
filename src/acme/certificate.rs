//! An issued certificate with its key, and when it is due for renewal.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::sign::CertifiedKey;
use x509_parser::time::ASN1Time;

use crate::config::crypto_provider;

pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// The key and the chain, as they are saved.
    pub pem: Vec<u8>,
    pub expires: SystemTime,
    /// A third of its life is left then, as Let's Encrypt advises.
    pub due: SystemTime,
}

/// The private key stays out of any log.
impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a certificate until {:?}", self.expires)
    }
}

impl Certificate {
    /// `pem` holds the private key and the chain. No error repeats any of it.
    pub fn read(pem: &[u8], host: &str) -> anyhow::Result<Self> {
        let chain = CertificateDer::pem_slice_iter(pem)
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .context("it is not in PEM form")?;
        let leaf = chain.first().context("it holds no certificate")?;
        let name = ServerName::try_from(host)?;
        let is_ours = webpki::EndEntityCert::try_from(leaf)
            .is_ok_and(|leaf| leaf.verify_is_valid_for_subject_name(&name).is_ok());
        anyhow::ensure!(is_ours, "it is not for {host}");
        let (_, parsed) = x509_parser::parse_x509_certificate(leaf)
            .ok()
            .context("it cannot be read")?;
        let time = |time: ASN1Time| {
            UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0).unsigned_abs())
        };
        let (begins, expires) = (
            time(parsed.validity().not_before),
            time(parsed.validity().not_after),
        );
        let key = PrivateKeyDer::from_pem_slice(pem)
            .ok()
            .context("it holds no private key")?;
        Ok(Self {
            key: Arc::new(CertifiedKey::from_der(chain, key, crypto_provider()?)?),
            pem: pem.into(),
            expires,
            due: expires - expires.duration_since(begins).unwrap_or_default() / 3,
        })
    }
}
