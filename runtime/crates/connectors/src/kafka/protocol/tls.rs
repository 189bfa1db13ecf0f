//! TLS for connections to brokers, configured by librdkafka's `ssl.*` properties.

use std::net::TcpStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use openssl::pkey::PKey;
use openssl::ssl::{SslConnector, SslConnectorBuilder, SslMethod, SslStream, SslVerifyMode};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;

use super::settings::Properties;

pub struct Tls {
    connector: SslConnector,
    verifies_host: bool,
}

impl Tls {
    pub fn new(properties: &mut Properties<'_>) -> Result<Self> {
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        trust_authorities(&mut builder, properties)?;
        set_identity(&mut builder, properties)?;
        if !properties.take_flag("enable.ssl.certificate.verification", true)? {
            builder.set_verify(SslVerifyMode::NONE);
        }
        let algorithm = properties.take("ssl.endpoint.identification.algorithm");
        let verifies_host = !algorithm.is_some_and(|algorithm| algorithm.eq_ignore_ascii_case("none"));
        Ok(Self { connector: builder.build(), verifies_host })
    }

    pub fn connect(&self, host: &str, socket: TcpStream) -> Result<SslStream<TcpStream>> {
        let session = self.connector.configure()?.verify_hostname(self.verifies_host);
        session.connect(host.trim_end_matches('.'), socket).map_err(|error| anyhow!("TLS failed: {error}"))
    }
}

fn trust_authorities(builder: &mut SslConnectorBuilder, properties: &mut Properties<'_>) -> Result<()> {
    let mut store = X509StoreBuilder::new()?;
    let pem = properties.take("ssl.ca.pem");
    for certificate in X509::stack_from_pem(pem.unwrap_or_default().as_bytes()).context("cannot read `ssl.ca.pem`")? {
        store.add_cert(certificate)?;
    }
    builder.set_cert_store(store.build());
    let location = match properties.take("ssl.ca.location") {
        Some("probe") => bail!("`ssl.ca.location` is `probe`"),
        Some(location) => PathBuf::from(location),
        None if pem.is_some() => return Ok(()),
        // OpenSSL is linked statically, so it does not know where this system keeps its CA certificates.
        None => openssl_probe::probe().cert_file.context("the system has no bundle of CA certificates")?,
    };
    let (file, folder): (Option<&Path>, Option<&Path>) =
        if location.is_dir() { (None, Some(&location)) } else { (Some(&location), None) };
    builder.load_verify_locations(file, folder).context("cannot read `ssl.ca.location`")
}

/// Sets the client's own certificate and key, if the properties give them.
fn set_identity(builder: &mut SslConnectorBuilder, properties: &mut Properties<'_>) -> Result<()> {
    let password = properties.take("ssl.key.password").unwrap_or_default();
    if let Some(pem) = take_pem(properties, "ssl.certificate.pem", "ssl.certificate.location")? {
        let mut chain = X509::stack_from_pem(&pem).context("cannot read the client's certificate")?.into_iter();
        let own = chain.next().context("the client's certificate is empty")?;
        builder.set_certificate(&own)?;
        for issuer in chain {
            builder.add_extra_chain_cert(issuer)?;
        }
    }
    if let Some(pem) = take_pem(properties, "ssl.key.pem", "ssl.key.location")? {
        let key = PKey::private_key_from_pem_passphrase(&pem, password.as_bytes());
        let key = key.context("cannot read the client's key")?;
        builder.set_private_key(&key)?;
    }
    Ok(())
}

/// The text of the property `inline`, or else the contents of the file that the property `location` names.
fn take_pem(properties: &mut Properties<'_>, inline: &str, location: &str) -> Result<Option<Vec<u8>>> {
    match (properties.take(inline), properties.take(location)) {
        (Some(pem), _) => Ok(Some(pem.into())),
        (None, Some(path)) => Ok(Some(std::fs::read(path).with_context(|| format!("cannot read `{location}`"))?)),
        (None, None) => Ok(None),
    }
}
