//! The routes that change a pipeline.

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use serde::Serialize;
use serde_json::json;

use super::refusal::refusal;
use crate::checkpoint::Cause;
use crate::monitor::Monitor;
use crate::swap::{Remote, Request, Swapper};

/// The largest plugin, in base64.
const LARGEST_BODY_BYTES: usize = 342 << 20;

#[derive(Clone)]
pub struct Pipeline {
    pub monitor: Arc<Monitor>,
    pub swapper: Arc<Swapper<Remote>>,
}

type Asked = Result<Json<Request>, JsonRejection>;

pub fn routes(pipeline: Pipeline) -> Router {
    let views = super::views::views(pipeline.monitor.clone());
    Router::new()
        .route("/api/v1/swap", post(swap))
        .route("/api/v1/rollback", post(rollback))
        .route("/api/v1/shadow", post(start_shadow).delete(end_shadow))
        .with_state(pipeline)
        .merge(views)
        .fallback(async || refusal(StatusCode::NOT_FOUND, "there is no such route"))
        .layer(DefaultBodyLimit::max(LARGEST_BODY_BYTES))
}

/// The work goes on to its end even if the caller hangs up.
async fn change<T: Serialize + Send + 'static>(
    pipeline: Pipeline,
    asked: Asked,
    work: fn(&Swapper<Remote>, &Request) -> anyhow::Result<T>,
) -> Response {
    let request = match asked {
        Ok(Json(request)) => request,
        Err(rejection) => return refusal(rejection.status(), rejection.body_text()),
    };
    match tokio::task::spawn_blocking(move || work(&pipeline.swapper, &request)).await {
        Ok(Ok(answer)) => Json(answer).into_response(),
        Ok(Err(error)) => refusal(StatusCode::UNPROCESSABLE_ENTITY, format_args!("{error:#}")),
        Err(error) => refusal(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

async fn swap(State(pipeline): State<Pipeline>, asked: Asked) -> Response {
    change(pipeline, asked, |swapper, request| Ok(json!({"swap": swapper.swap(request, Cause::Swap)?}))).await
}

async fn rollback(State(pipeline): State<Pipeline>, asked: Asked) -> Response {
    change(pipeline, asked, |swapper, request| Ok(json!({"swap": swapper.roll_back(request)?}))).await
}

async fn start_shadow(State(pipeline): State<Pipeline>, asked: Asked) -> Response {
    change(pipeline, asked, |swapper, request| swapper.start_shadow(request).map(|()| json!({}))).await
}

async fn end_shadow(State(pipeline): State<Pipeline>) -> Response {
    change(pipeline, Ok(Json(Request::default())), |swapper, _| swapper.end_shadow()).await
}
