//! A private authority and a loopback server's certificate.

use std::fs;
use std::net::TcpStream;
use std::sync::Arc;

use outrigger_tests::peers::Scratch;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::wire::Wire;

/// Paths of PEM files.
pub struct Certificate {
    pub authority: String,
    pub chain: String,
    pub key: String,
    _dir: Scratch,
}

impl Certificate {
    pub fn for_names(names: &[&str]) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Test authority");
        params.key_usages.push(rcgen::KeyUsagePurpose::KeyCertSign);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.use_authority_key_identifier_extension = true;
        let dir = Scratch::new();
        Self {
            authority: dir.write("ca.pem", issuer.pem()),
            chain: dir.write("cert.pem", params.signed_by(&key, &issuer).unwrap().pem()),
            key: dir.write("key.pem", key.serialize_pem()),
            _dir: dir,
        }
    }

    /// Plays the TLS server on an accepted connection.
    pub fn serve(&self, wire: Wire) -> Wire<StreamOwned<ServerConnection, TcpStream>> {
        outrigger_service::install_tls_provider();
        let chain = CertificateDer::from_pem_slice(&fs::read(&self.chain).unwrap()).unwrap();
        let key = PrivateKeyDer::from_pem_slice(&fs::read(&self.key).unwrap()).unwrap();
        let config =
            ServerConfig::builder_with_provider(CryptoProvider::get_default().unwrap().clone())
                .with_safe_default_protocol_versions()
                .and_then(|builder| {
                    builder.with_no_client_auth().with_single_cert(vec![chain], key)
                });
        Wire(StreamOwned::new(ServerConnection::new(Arc::new(config.unwrap())).unwrap(), wire.0))
    }
}
