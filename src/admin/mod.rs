//! The operator's port: the status page, metrics, health, purges, warming and reloads.

mod guard;
mod history;
mod page;
mod status;
mod waits;
mod warm;
mod warm_watch;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use axum::extract::rejection::QueryRejection;
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use strum::IntoEnumIterator;
use tokio_util::sync::CancellationToken;

use crate::cache::Store;
use crate::cache::rooms::Room;
use crate::metrics::{Metrics, series};
use crate::proxy::{Proxy, PurgeError, PurgeOrder};

const MAX_BODY_BYTES: usize = 64 << 10;

/// Loads the configuration again, and returns the changed keys that need a restart.
pub type Reload = Box<dyn Fn() -> anyhow::Result<Vec<&'static str>> + Send + Sync>;

pub struct Admin {
    pub proxy: Arc<Proxy>,
    pub metrics: Arc<Metrics>,
    pub store: &'static Store,
    pub token: Arc<ArcSwapOption<String>>,
    pub reload: Reload,
    /// It is cancelled when visitors begin to be refused.
    pub closing: CancellationToken,
    pub history: Mutex<history::History>,
    pub watches: Mutex<warm_watch::Watches>,
}

impl Admin {
    pub fn into_router(self) -> Router {
        let admin = Arc::new(self);
        tokio::spawn(history::keep_history(Arc::downgrade(&admin)));
        tokio::spawn(warm_watch::keep_watch(Arc::downgrade(&admin)));
        Router::new()
            .route("/", get(page::page))
            .route("/api/status", get(status))
            .route("/api/graph", get(graph))
            .route("/api/explain", get(explain))
            .route("/metrics", get(metrics))
            .route("/api/purge", post(purge))
            .route("/api/warm", get(warm::progress).post(warm::begin))
            .route("/api/reload", post(reload))
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .layer(middleware::from_fn_with_state(
                Arc::clone(&admin),
                guard::guard,
            ))
            .route("/healthz", get(health))
            .with_state(admin)
    }
}

async fn health(State(admin): State<Arc<Admin>>) -> (StatusCode, &'static str) {
    match admin.closing.is_cancelled() {
        true => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        false => (StatusCode::OK, "ok\n"),
    }
}

fn failure(status: StatusCode, cause: impl ToString) -> Response {
    (status, Json(json!({ "error": cause.to_string() }))).into_response()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    site: Option<String>,
    url: Option<String>,
}

type Asked = Result<Query<Question>, QueryRejection>;

async fn answer<T: Serialize, F: Future<Output = Result<T, String>>>(
    asked: Asked,
    work: impl FnOnce(Question) -> F,
) -> Response {
    let outcome = match asked {
        Ok(Query(question)) => work(question).await,
        Err(error) => Err(error.body_text()),
    };
    match outcome {
        Ok(value) => Json(value).into_response(),
        Err(cause) => failure(StatusCode::BAD_REQUEST, cause),
    }
}

async fn status(State(admin): State<Arc<Admin>>, asked: Asked) -> Response {
    answer(asked, |Question { site, .. }| async move {
        Ok(admin.status(site.as_deref()).ok_or("there is no site")?)
    })
    .await
}

async fn graph(State(admin): State<Arc<Admin>>, asked: Asked) -> Response {
    answer(asked, |Question { site, .. }| async move {
        admin
            .proxy
            .explainer
            .cluster_summaries(site.as_deref())
            .await
    })
    .await
}

async fn explain(State(admin): State<Arc<Admin>>, asked: Asked) -> Response {
    answer(asked, |Question { site, url }| async move {
        let url = url.ok_or("give the `url` to explain")?;
        admin.proxy.explainer.explain(&url, site.as_deref()).await
    })
    .await
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Response {
    let Admin { metrics, store, .. } = &*admin;
    for room in Room::iter() {
        series(&metrics.cache_bytes, room).set(store.bytes(room) as i64);
    }
    metrics.waiting_limit.set(store.waiting_limit() as i64);
    match metrics.render() {
        Ok(body) => ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], body).into_response(),
        Err(error) => failure(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

/// The order is a JSON body, or else the query.
async fn purge(
    State(admin): State<Arc<Admin>>,
    query: Result<Query<PurgeOrder>, QueryRejection>,
    body: Bytes,
) -> Response {
    let order = if body.is_empty() {
        query
            .map(|Query(order)| order)
            .map_err(|error| error.body_text())
    } else {
        serde_json::from_slice(&body)
            .map_err(|error| format!("the body is not a purge in JSON: {error}"))
    };
    match async {
        admin
            .proxy
            .purger
            .purge_as_ordered(&order.map_err(PurgeError::Invalid)?)
            .await
    }
    .await
    {
        Ok(count) => {
            let mut answer = json!({ "purged": count });
            if let Some(fleet) = &admin.proxy.fleet {
                let is_sent = fleet.flush_purges().await;
                answer["fleet"] = json!(if is_sent { "sent" } else { "waiting" });
            }
            Json(answer).into_response()
        }
        Err(PurgeError::Invalid(cause)) => failure(StatusCode::BAD_REQUEST, cause),
        Err(PurgeError::Failed(cause)) => failure(StatusCode::SERVICE_UNAVAILABLE, cause),
    }
}

async fn reload(State(admin): State<Arc<Admin>>) -> Response {
    match tokio::task::spawn_blocking(move || (admin.reload)()).await {
        Ok(Ok(keys)) => Json(json!({ "reloaded": true, "needs_restart": keys })).into_response(),
        Ok(Err(error)) => failure(StatusCode::BAD_REQUEST, format!("{error:#}")),
        Err(error) => failure(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}
