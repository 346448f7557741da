//! TLS and connections.

use std::sync::Arc;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;

use crate::cluster::Cluster;
use crate::dispatch;

/// The most that the API server takes in a request's head.
const HEAD_LIMIT: usize = 1024 * 1024;

/// A new CA's certificate as PEM, and an acceptor with a certificate for loopback from that CA.
pub(crate) fn new_authority() -> (String, TlsAcceptor) {
    outrigger_service::install_tls_provider();
    let mut ca = CertificateParams::default();
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "kubernetes");
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
    let names = ["127.0.0.1", "localhost", "kubernetes.default.svc"].map(String::from);
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(names).unwrap().signed_by(&key, &ca).unwrap();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let provider = CryptoProvider::get_default().unwrap().clone();
    let config =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.unwrap().with_no_client_auth();
    (ca.pem(), Arc::new(config.with_single_cert(vec![leaf.into()], key).unwrap()).into())
}

pub(crate) async fn serve(listener: TcpListener, tls: TlsAcceptor, cluster: Arc<Cluster>) {
    loop {
        let (socket, _) = listener.accept().await.unwrap();
        let up = cluster.state().up.clone();
        if !up.is_cancelled() {
            let connection = connection(socket, tls.clone(), cluster.clone());
            tokio::spawn(up.run_until_cancelled_owned(connection));
        }
    }
}

async fn connection(socket: TcpStream, tls: TlsAcceptor, cluster: Arc<Cluster>) {
    let _ = socket.set_nodelay(true);
    let Ok(stream) = tls.accept(socket).await else { return };
    let service = service_fn(|request| dispatch::handle(cluster.clone(), request));
    let mut http = http1::Builder::new();
    let connection = http.max_buf_size(HEAD_LIMIT).serve_connection(TokioIo::new(stream), service);
    let _ = connection.with_upgrades().await;
}
