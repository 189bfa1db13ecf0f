//! Who may use the routes.

use std::net::IpAddr;

use axum::http::{HeaderMap, Method, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};

pub struct Access {
    pub token: String,
    pub on_loopback: bool,
}

fn names_loopback(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// A browser gives the token as a password. It sends that again unasked, so a password only serves for reading.
fn credential(authorization: &str, method: &Method) -> Option<Vec<u8>> {
    match authorization.split_once(' ')? {
        ("Bearer", token) => Some(token.into()),
        ("Basic", pair) if method.is_safe() => {
            Some(BASE64_STANDARD.decode(pair).ok()?.splitn(2, |byte| *byte == b':').nth(1)?.into())
        }
        _ => None,
    }
}

impl Access {
    pub fn check(&self, method: &Method, path: &str, headers: &HeaderMap) -> Result<(), (StatusCode, &'static str)> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text(header::HOST.as_str()).unwrap_or_default();
        let other_origin = text(header::ORIGIN.as_str())
            .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, name)| name != host));
        let other_site = text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
        // A link may lead to the dashboard. The page that holds the link cannot read it.
        let is_link = path == "/" && method.is_safe() && text("sec-fetch-dest") == Some("document");
        // A page can make its own name resolve to loopback, and is then of the same origin.
        if other_origin || (other_site && !is_link) || (self.on_loopback && !names_loopback(host)) {
            return Err((StatusCode::FORBIDDEN, "pages from other origins may not use these routes"));
        }
        let given =
            text(header::AUTHORIZATION.as_str()).and_then(|value| credential(value, method)).unwrap_or_default();
        let has_token = given.len() == self.token.len() && openssl::memcmp::eq(&given, self.token.as_bytes());
        if has_token || (self.on_loopback && method.is_safe()) {
            return Ok(());
        }
        Err((
            StatusCode::UNAUTHORIZED,
            "this needs `Authorization: Bearer TOKEN`, with the token in the state folder's control file",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(on_loopback: bool, method: Method, headers: &[(&'static str, &str)]) -> u16 {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Access { token: "right".into(), on_loopback }
            .check(&method, "/metrics", &headers)
            .map_or_else(|(code, _)| code.as_u16(), |()| 200)
    }

    #[test]
    fn only_reading_on_loopback_needs_no_token() {
        let (host, token) = (("host", "[::1]:80"), ("authorization", "Bearer right"));
        assert_eq!(status(true, Method::GET, &[host]), 200);
        assert_eq!(status(true, Method::POST, &[host]), 401);
        assert_eq!(status(true, Method::POST, &[host, ("authorization", "Bearer wrong")]), 401);
        assert_eq!(status(true, Method::POST, &[host, token]), 200);
        assert_eq!(status(false, Method::GET, &[host]), 401);
        assert_eq!(status(false, Method::GET, &[("host", "pipeline.example"), token]), 200);
        let password = ("authorization", "Basic OnJpZ2h0");
        assert_eq!([Method::GET, Method::POST].map(|method| status(false, method, &[host, password])), [200, 401]);
    }

    #[test]
    fn other_origins_are_shut_out() {
        let host = ("host", "localhost:80");
        assert_eq!(status(true, Method::GET, &[host, ("origin", "http://localhost:80")]), 200);
        for other in [("origin", "http://localhost:81"), ("origin", "null"), ("sec-fetch-site", "cross-site")] {
            assert_eq!(status(true, Method::GET, &[host, other]), 403);
        }
        assert_eq!(status(true, Method::GET, &[("host", "localhost.example:80")]), 403);
    }
}
