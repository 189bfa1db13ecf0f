//! Calls the routes of a running pipeline.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::request::Builder;
use ureq::http::{Method, Request};

use super::Contact;
use super::requests::ID_HEADER;

const TIMEOUT: Duration = Duration::from_secs(10);

impl Contact {
    /// For a route that answers at once.
    pub fn call<T: DeserializeOwned>(&self, method: Method, route: &str, body: &Value) -> Result<T> {
        self.send(Request::builder().method(method), route, body, Some(TIMEOUT))
    }

    /// A change may wait out a sink's outage, so it has no time limit. It can be followed and cancelled by its `id`.
    pub fn change<T: DeserializeOwned>(&self, method: Method, route: &str, body: &Value, id: &str) -> Result<T> {
        self.send(Request::builder().method(method).header(ID_HEADER, id), route, body, None)
    }

    fn send<T: DeserializeOwned>(
        &self,
        request: Builder,
        route: &str,
        body: &Value,
        timeout: Option<Duration>,
    ) -> Result<T> {
        let config =
            ureq::Agent::config_builder().proxy(None).http_status_as_error(false).timeout_connect(Some(TIMEOUT));
        let agent = config.timeout_global(timeout).build().new_agent();
        let request = request
            .uri(format!("http://{}/api/v1/{route}", self.address))
            .header("authorization", format!("Bearer {}", self.token))
            .header("content-type", "application/json")
            .body(if body.is_null() { String::new() } else { body.to_string() })?;
        let silent = || format!("process {} did not answer", self.pid);
        let mut response = agent.run(request).with_context(silent)?;
        let text = response.body_mut().read_to_string().with_context(silent)?;
        if !response.status().is_success() {
            let error =
                serde_json::from_str::<Value>(&text).ok().and_then(|answer| Some(answer["error"].as_str()?.to_owned()));
            bail!("{}", error.unwrap_or(text));
        }
        serde_json::from_str(&text).with_context(|| format!("cannot understand the answer of process {}", self.pid))
    }
}
