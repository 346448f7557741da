//! The one TLS provider.

/// Makes ring the process's TLS provider. Call it before building any TLS or HTTP client.
// rustls deprecates ring for its lack of post-quantum key exchange. The alternative, aws-lc, is a
// large C library that would be a good part of each binary.
#[allow(deprecated)]
pub fn install_tls_provider() {
    // An error means that it is installed already.
    let _ = rustls::crypto::ring::default_provider().install_default();
}
