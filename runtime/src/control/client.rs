//! Calls the routes of a running pipeline.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Method, Request};

use super::Contact;

const PATIENCE: Duration = Duration::from_secs(10);

impl Contact {
    /// A change may take as long as its plugin takes to compile, so only a question has a time limit.
    pub fn call<T: DeserializeOwned>(&self, method: Method, route: &str, body: &Value) -> Result<T> {
        let config =
            ureq::Agent::config_builder().proxy(None).http_status_as_error(false).timeout_connect(Some(PATIENCE));
        let agent = config.timeout_global(method.is_safe().then_some(PATIENCE)).build().new_agent();
        let request = Request::builder()
            .method(method)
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
