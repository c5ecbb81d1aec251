//! A listener's certificates: chosen by the name that a client asks for, and replaced while running.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use rustls_pki_types::ServerName;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;

use crate::config::{self, Certificate};

const WATCH_EVERY: Duration = Duration::from_secs(2);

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

    pub fn acceptor(self: &Arc<Self>) -> anyhow::Result<TlsAcceptor> {
        let builder = ServerConfig::builder_with_provider(Arc::clone(config::crypto_provider()?));
        let builder = builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth();
        let mut config = builder.with_cert_resolver(Arc::clone(self) as _);
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        config.ticketer = ring::Ticketer::new()?;
        Ok(Arc::new(config).into())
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

impl ResolvesServerCert for Certificates {
    /// Chooses the first certificate that is valid for the name, or else the first of all.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let keys = &self.0.load().keys;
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
        keys.iter().find(fits).or(keys.first()).cloned()
    }
}
