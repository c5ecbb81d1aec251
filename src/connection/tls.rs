//! A listener's certificates: chosen by the name that a client asks for, and replaced while running.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use rustls_pki_types::ServerName;
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;

use super::handshake::Handshake;
use crate::acme::{CHALLENGE_PROTOCOL, Issued};
use crate::config::{self, Certificate};

const WATCH_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Tls {
    pub usual: Handshake,
    /// For a connection that is to be refused, which is done in HTTP/1.1.
    pub http1_only: Handshake,
}

#[derive(Debug)]
struct Resolver {
    files: Arc<Certificates>,
    acme: Option<Arc<Issued>>,
}

#[derive(Debug)]
pub struct Certificates(ArcSwap<Loaded>);

#[derive(Debug)]
pub struct Loaded {
    files: Vec<Certificate>,
    modified: Vec<Option<SystemTime>>,
    keys: Vec<Arc<CertifiedKey>>,
}

impl Certificates {
    pub fn load(files: &[Certificate]) -> Result<Loaded, config::Error> {
        let modified = modified(files);
        let keys = files
            .iter()
            .map(|files| files.load().map(Arc::new))
            .collect::<Result<_, _>>()?;
        Ok(Loaded {
            files: files.into(),
            modified,
            keys,
        })
    }

    /// From now on, files that change are loaded again.
    pub fn watch(loaded: Loaded) -> Arc<Self> {
        let certificates = Arc::new(Self(ArcSwap::from_pointee(loaded)));
        let watched = Arc::downgrade(&certificates);
        tokio::spawn(async move {
            let mut refused = Vec::new();
            while let Some(certificates) = watched.upgrade() {
                certificates.refresh(&mut refused);
                drop(certificates);
                tokio::time::sleep(WATCH_EVERY).await;
            }
        });
        certificates
    }

    pub fn replace(&self, loaded: Loaded) {
        self.0.store(Arc::new(loaded));
    }

    /// With `acme`, the listener also has the certificates from ACME, and answers its challenges.
    pub fn acceptors(self: &Arc<Self>, acme: Option<Arc<Issued>>) -> anyhow::Result<Tls> {
        let challenge = acme.as_ref().map(|_| CHALLENGE_PROTOCOL);
        let resolver = Arc::new(Resolver {
            files: Arc::clone(self),
            acme,
        });
        let offering = |protocols: &[&[u8]]| {
            Handshake::new(
                resolver.clone(),
                &[protocols, challenge.as_slice()].concat(),
            )
        };
        Ok(Tls {
            usual: offering(&[b"h2", b"http/1.1", b"http/1.0"])?,
            http1_only: offering(&[b"http/1.1", b"http/1.0"])?,
        })
    }

    /// `refused` is the state of the files that last failed to load, which is reported only once.
    fn refresh(&self, refused: &mut Vec<Option<SystemTime>>) {
        let current = self.0.load();
        let modified = modified(&current.files);
        if modified == current.modified || modified == *refused {
            return;
        }
        match Self::load(&current.files) {
            Ok(loaded) => {
                self.0.compare_and_swap(&current, Arc::new(loaded));
                log::info!("certificates reloaded");
            }
            Err(error) => {
                *refused = modified;
                log::warn!("keeping the old certificates: {error}");
            }
        }
    }
}

fn modified(files: &[Certificate]) -> Vec<Option<SystemTime>> {
    let paths = files.iter().flat_map(|files| [&files.cert, &files.key]);
    paths
        .map(|path| path.metadata().and_then(|file| file.modified()).ok())
        .collect()
}

impl ResolvesServerCert for Resolver {
    /// Chooses the name's valid certificate from ACME, or the first file that is for that name, or else any.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let host = hello.server_name().unwrap_or_default();
        if hello
            .alpn()
            .is_some_and(|mut offered| offered.any(|protocol| protocol == CHALLENGE_PROTOCOL))
        {
            return self.acme.as_ref()?.challenges.certificate(host);
        }
        let expired = match self.acme.as_ref().and_then(|acme| acme.of(host)) {
            Some((valid, true)) => return Some(valid),
            issued => issued.map(|(expired, _)| expired),
        };
        let keys = &self.files.0.load().keys;
        let name = hello
            .server_name()
            .and_then(|name| ServerName::try_from(name).ok());
        let fits = |key: &&Arc<CertifiedKey>| {
            let leaf = key
                .cert
                .first()
                .and_then(|der| webpki::EndEntityCert::try_from(der).ok());
            leaf.zip(name.as_ref())
                .is_some_and(|(leaf, name)| leaf.verify_is_valid_for_subject_name(name).is_ok())
        };
        let file = keys
            .iter()
            .find(fits)
            .or(expired.as_ref())
            .or(keys.first())
            .cloned();
        file.or_else(|| self.acme.as_ref()?.first())
    }
}
