//! SASL logins: PLAIN (RFC 4616), SCRAM (RFC 5802) and OAUTHBEARER (RFC 7628).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bytes::Bytes;
use kafka_protocol::messages::{SaslAuthenticateRequest, SaslHandshakeRequest};
use kafka_protocol::protocol::StrBytes;
use openssl::hash::{MessageDigest, hash};
use openssl::pkey::PKey;
use openssl::sign::Signer;

use super::connection::{Connection, check_code};
use super::settings::Properties;

/// A broker chooses how often a password is hashed. Kafka itself allows at most 16,384.
const MAX_SCRAM_ITERATIONS: usize = 1_000_000;
const TOKEN_LIFETIME_SECONDS: u64 = 3600;

pub struct Login {
    /// The mechanism's name in the protocol.
    name: String,
    mechanism: Mechanism,
}

enum Mechanism {
    Plain(Credentials),
    Scram(Credentials, MessageDigest),
    /// A token that is not signed, which only a broker for development accepts.
    UnsecuredToken {
        principal: String,
    },
}

struct Credentials {
    user: String,
    password: String,
}

impl Credentials {
    fn new(properties: &mut Properties<'_>) -> Result<Self> {
        let user = properties.take("sasl.username").context("`sasl.username` is not set")?.into();
        let password = properties.take("sasl.password").context("`sasl.password` is not set")?.into();
        Ok(Self { user, password })
    }
}

impl Login {
    pub fn new(properties: &mut Properties<'_>) -> Result<Self> {
        let name = properties.take("sasl.mechanisms").unwrap_or("GSSAPI");
        let mechanism = match name {
            "PLAIN" => Mechanism::Plain(Credentials::new(properties)?),
            "SCRAM-SHA-256" => Mechanism::Scram(Credentials::new(properties)?, MessageDigest::sha256()),
            "SCRAM-SHA-512" => Mechanism::Scram(Credentials::new(properties)?, MessageDigest::sha512()),
            "OAUTHBEARER" if properties.take_flag("enable.sasl.oauthbearer.unsecure.jwt", false)? => {
                let config = properties.take("sasl.oauthbearer.config").unwrap_or_default();
                let principal = config.strip_prefix("principal=").filter(|principal| !principal.contains(' '));
                let principal = principal.context("`sasl.oauthbearer.config` has more than a principal")?.into();
                Mechanism::UnsecuredToken { principal }
            }
            _ => bail!("the login is {name}"),
        };
        Ok(Self { name: name.into(), mechanism })
    }

    /// Logs in, and returns how long the session lasts if the broker limits that.
    pub fn log_in(&self, connection: &mut Connection) -> Result<Option<Duration>> {
        let handshake = SaslHandshakeRequest::default().with_mechanism(StrBytes::from_string(self.name.clone()));
        let version = connection.version_of::<SaslHandshakeRequest>(1..=1)?;
        check_code(connection.send(&handshake, version)?.error_code)?;
        let mut exchange = Exchange { connection, lifetime: None };
        match &self.mechanism {
            Mechanism::Plain(Credentials { user, password }) => drop(exchange.send(format!("\0{user}\0{password}"))?),
            Mechanism::Scram(credentials, digest) => scram(&mut exchange, credentials, *digest)?,
            Mechanism::UnsecuredToken { principal } => {
                let refusal = exchange.send(format!("n,,\x01auth=Bearer {}\x01\x01", unsecured_token(principal)?))?;
                ensure!(refusal.is_empty(), "the token was refused: {refusal}");
            }
        }
        Ok(exchange.lifetime)
    }
}

/// The messages of one login.
struct Exchange<'a> {
    connection: &'a mut Connection,
    lifetime: Option<Duration>,
}

impl Exchange<'_> {
    /// Sends one of the mechanism's messages, and returns the broker's reply.
    fn send(&mut self, message: String) -> Result<String> {
        let version = self.connection.version_of::<SaslAuthenticateRequest>(0..=2)?;
        let request = SaslAuthenticateRequest::default().with_auth_bytes(Bytes::from(message));
        let response = self.connection.send(&request, version)?;
        if let Err(error) = check_code(response.error_code) {
            bail!("{}", response.error_message.map_or(error.to_string(), |message| message.to_string()));
        }
        self.lifetime =
            u64::try_from(response.session_lifetime_ms).ok().filter(|ms| *ms > 0).map(Duration::from_millis);
        Ok(String::from_utf8_lossy(&response.auth_bytes).into_owned())
    }
}

fn scram(exchange: &mut Exchange<'_>, credentials: &Credentials, digest: MessageDigest) -> Result<()> {
    let mut random = [0; 24];
    openssl::rand::rand_bytes(&mut random)?;
    let client_nonce = STANDARD.encode(random);
    let user = credentials.user.replace('=', "=3D").replace(',', "=2C");
    let client_first = format!("n={user},r={client_nonce}");
    let server_first = exchange.send(format!("n,,{client_first}"))?;

    let nonce = scram_attribute(&server_first, "r=")?;
    ensure!(nonce.starts_with(&client_nonce), "the broker changed the nonce");
    let salt = STANDARD.decode(scram_attribute(&server_first, "s=")?)?;
    let iterations = scram_attribute(&server_first, "i=")?.parse()?;
    ensure!((1..=MAX_SCRAM_ITERATIONS).contains(&iterations), "the broker asks for {iterations} iterations");
    let mut salted_password = vec![0; digest.size()];
    openssl::pkcs5::pbkdf2_hmac(credentials.password.as_bytes(), &salt, iterations, digest, &mut salted_password)?;

    // `biws` is the header `n,,` in base64.
    let client_final = format!("c=biws,r={nonce}");
    let transcript = format!("{client_first},{server_first},{client_final}");
    let client_key = hmac(digest, &salted_password, "Client Key")?;
    let client_signature = hmac(digest, &hash(digest, &client_key)?, &transcript)?;
    let proof: Vec<_> = client_key.iter().zip(client_signature).map(|(key, signature)| key ^ signature).collect();
    let server_final = exchange.send(format!("{client_final},p={}", STANDARD.encode(proof)))?;

    let server_signature = hmac(digest, &hmac(digest, &salted_password, "Server Key")?, &transcript)?;
    let found = STANDARD.decode(scram_attribute(&server_final, "v=")?)?;
    ensure!(found == server_signature, "the broker does not know the password");
    Ok(())
}

fn scram_attribute<'a>(message: &'a str, prefix: &str) -> Result<&'a str> {
    let value = message.split(',').find_map(|attribute| attribute.strip_prefix(prefix));
    value.with_context(|| format!("the broker's SCRAM message lacks `{prefix}`"))
}

fn hmac(digest: MessageDigest, key: &[u8], message: &str) -> Result<Vec<u8>> {
    let key = PKey::hmac(key)?;
    Ok(Signer::new(digest, &key)?.sign_oneshot_to_vec(message.as_bytes())?)
}

fn unsecured_token(principal: &str) -> Result<String> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    let claims = serde_json::json!({"sub": principal, "iat": now, "exp": now + TOKEN_LIFETIME_SECONDS});
    Ok(format!("{}.{}.", URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#), URL_SAFE_NO_PAD.encode(claims.to_string())))
}
