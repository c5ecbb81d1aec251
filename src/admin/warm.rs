//! Begins a round of warming, and reports how far it has come.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use serde_json::{Value, json};

use super::{Admin, Asked, answer};

pub async fn progress(State(admin): State<Arc<Admin>>, asked: Asked) -> Response {
    answer(asked, |question| report(admin, question.site, false)).await
}

pub async fn begin(State(admin): State<Arc<Admin>>, asked: Asked) -> Response {
    answer(asked, |question| report(admin, question.site, true)).await
}

/// Without a `name`, every site that is warmed is meant.
async fn report(admin: Arc<Admin>, name: Option<String>, begin: bool) -> Result<Value, String> {
    let mut reports = Vec::new();
    for site in admin.proxy.live().sites.matching(name.as_deref(), None)? {
        let report = admin.proxy.observer.warm(site.id, begin).await;
        reports.extend(report.ok_or("the learner is too busy to answer; try again")?);
    }
    if reports.is_empty() {
        return Err(
            "warming is off; it needs `warm: { enabled: true }` or --warm, and caching turned on"
                .into(),
        );
    }
    Ok(json!({ "sites": reports }))
}
