//! A certificate authority made for one scenario, the certificates that it signs, and a client that checks them.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring::{self, kx_group};
use tokio_rustls::rustls::crypto::{CryptoProvider, SupportedKxGroup};
use tokio_rustls::rustls::{ClientConfig, HandshakeKind, RootCertStore, ServerConfig};

pub struct Authority {
    /// Its own certificate, in PEM form.
    pub file: PathBuf,
    issuer: CertifiedIssuer<'static, KeyPair>,
    _folder: TempDir,
}

/// A server's certificate and key, as PEM files that last as long as this does.
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
    _folder: TempDir,
}

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        (params.distinguished_name).push(DnType::CommonName, "Scenario authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = TempDir::new().unwrap();
        Self {
            file: write(&folder, "ca.pem", &issuer.pem()),
            issuer,
            _folder: folder,
        }
    }

    /// `names` are host names, wildcards or IP addresses.
    pub fn issue(&self, names: &[&str]) -> Identity {
        let names: Vec<String> = names.iter().map(|name| name.to_string()).collect();
        let (params, key) = (CertificateParams::new(names), KeyPair::generate().unwrap());
        let cert = params.unwrap().signed_by(&key, &self.issuer).unwrap();
        let folder = TempDir::new().unwrap();
        Identity {
            cert: write(&folder, "cert.pem", &cert.pem()),
            key: write(&folder, "key.pem", &key.serialize_pem()),
            _folder: folder,
        }
    }
}

impl Identity {
    pub fn server_config(&self) -> ServerConfig {
        let chain = vec![CertificateDer::from_pem_file(&self.cert).unwrap()];
        pingora::tls::install_default_crypto_provider();
        ServerConfig::builder_with_provider(CryptoProvider::get_default().unwrap().clone())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_file(&self.key).unwrap())
            .unwrap()
    }
}

/// The status and body of one HTTP/2 request, and the server's certificate, with `url`'s host checked against `root`.
pub fn get_securely(
    address: SocketAddr,
    root: &Path,
    url: &str,
    fields: &[(&str, &str)],
) -> anyhow::Result<(u16, String, Vec<u8>)> {
    // This is the order of browsers, which send a key for the first alone.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    get_with_groups(address, root, url, fields, kx_groups)
}

pub fn get_with_groups(
    address: SocketAddr,
    root: &Path,
    url: &str,
    fields: &[(&str, &str)],
    kx_groups: Vec<&'static dyn SupportedKxGroup>,
) -> anyhow::Result<(u16, String, Vec<u8>)> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(root)?)?;
    #[expect(deprecated, reason = "the proxy has ring too")]
    let mut config = ClientConfig::builder_with_provider(Arc::new(CryptoProvider {
        kx_groups,
        ..ring::default_provider()
    }))
    .with_safe_default_protocol_versions()?
    .with_root_certificates(roots)
    .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".into()];
    let request = fields
        .iter()
        .fold(http::Request::get(url), |request, (name, value)| {
            request.header(*name, *value)
        })
        .body(())?;
    let name = ServerName::try_from(request.uri().host().unwrap().to_owned())?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(async {
            let stream = TlsConnector::from(Arc::new(config))
                .connect(name, TcpStream::connect(address).await?)
                .await?;
            assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
            assert_eq!(
                stream.get_ref().1.handshake_kind(),
                Some(HandshakeKind::Full),
                "a round trip was lost"
            );
            let certificate = stream.get_ref().1.peer_certificates().unwrap()[0].to_vec();
            let (mut client, connection) = h2::client::handshake(stream).await?;
            tokio::spawn(connection);
            let (head, mut body) = client.send_request(request, true)?.0.await?.into_parts();
            let mut text = Vec::new();
            while let Some(data) = body.data().await {
                text.extend(data?);
            }
            Ok((head.status.as_u16(), String::from_utf8(text)?, certificate))
        })
}

fn write(folder: &TempDir, name: &str, pem: &str) -> PathBuf {
    let path = folder.path().join(name);
    fs::write(&path, pem).unwrap();
    path
}
