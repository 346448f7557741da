//! From the `AWS_*` variables to a client.

use object_store::ClientOptions;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpClient, HttpConnector};
use outrigger_client::client_for;
use outrigger_service::Fatal;
use outrigger_service::settings::FromSetting;
use reqwest::Certificate;
use url::Url;

use super::Client;

impl Client {
    /// Call it inside the runtime. It sends nothing.
    pub fn from_environment(bucket: &str) -> Result<Self, Fatal> {
        let mut builder = AmazonS3Builder::new();
        // In this order AWS_REGION comes after AWS_DEFAULT_REGION, and wins.
        let mut variables: Vec<_> = std::env::vars_os().collect();
        variables.sort();
        for (name, value) in variables {
            let name = name.to_string_lossy().to_ascii_lowercase();
            let value = value.to_str().map(str::trim).filter(|value| !value.is_empty());
            if let (true, Ok(key), Some(value)) = (name.starts_with("aws_"), name.parse(), value) {
                // The signer panics on a key or a region that can't be in a header.
                http::HeaderValue::from_str(value)
                    .map_err(|_| format!("{} holds a control character", name.to_uppercase()))?;
                builder = builder.with_config(key, value);
            }
        }
        let get = |key| builder.get_config_value(&key);
        let named = |name: &str| name.parse().ok().and_then(get);
        let is_on = |key| get(key).is_some_and(|value| bool::from_setting(&value) == Ok(true));
        if is_on(Key::S3Express) || named("aws_sse_customer_key_base64").is_some() {
            return Err("AWS_S3_EXPRESS and customer-provided keys are not supported".into());
        }
        let region = get(Key::Region).unwrap_or_else(|| "us-east-1".into());
        let custom = get(Key::S3Endpoint).or_else(|| get(Key::Endpoint));
        let endpoint = match (custom, is_on(Key::VirtualHostedStyleRequest)) {
            (Some(custom), true) => custom,
            (Some(custom), false) => format!("{}/{bucket}", custom.trim_end_matches('/')),
            (None, true) => format!("https://{bucket}.s3.{region}.amazonaws.com"),
            (None, false) => format!("https://s3.{region}.amazonaws.com/{bucket}"),
        };
        let plain = |url: &Url| url.password().is_none() && url.query().is_none();
        let url = Url::parse(&endpoint).ok().filter(plain);
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("AWS_ENDPOINT_URL must be a plain http:// or https:// URL")?;
        let encryption = [
            ("x-amz-server-side-encryption", "aws_server_side_encryption"),
            ("x-amz-server-side-encryption-aws-kms-key-id", "aws_sse_kms_key_id"),
            ("x-amz-server-side-encryption-bucket-key-enabled", "aws_sse_bucket_key_enabled"),
        ];
        let encryption =
            encryption.iter().filter_map(|(header, name)| Some((*header, named(name)?)));
        let encryption = encryption.collect();
        let (signed, requester_pays) = (!is_on(Key::SkipSignature), is_on(Key::RequestPayer));

        let http = http_client(&url)?;
        // Only a role needs clients of object_store's own, for the service that hands out its keys.
        if !signed || get(Key::AccessKeyId).is_some() {
            builder = builder.with_http_connector(Shared(http.clone()));
        }
        let store = builder.with_bucket_name(bucket).build();
        let store = store.map_err(|error| format!("reading the AWS_* settings: {error}"))?;
        Ok(Self {
            runtime: tokio::runtime::Handle::current(),
            http,
            bucket: bucket.to_owned(),
            endpoint: url.as_str().trim_end_matches('/').to_owned(),
            region,
            credentials: signed.then(|| store.credentials().clone()),
            requester_pays,
            encryption,
        })
    }
}

fn http_client(url: &Url) -> Result<reqwest::Client, Fatal> {
    let bundle = std::env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty());
    let read = |path| Ok::<_, Fatal>(Certificate::from_pem_bundle(&std::fs::read(path)?)?);
    let roots = bundle.map(read).transpose().map_err(|error| format!("AWS_CA_BUNDLE: {error}"))?;
    Ok(client_for(url, |builder| match roots {
        Some(roots) => builder.tls_certs_only(roots),
        None => builder,
    })?)
}

/// Spares object_store from loading the CA roots again, which a bare image may not have.
#[derive(Debug)]
struct Shared(reqwest::Client);

impl HttpConnector for Shared {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}
