//! The operator's console: static files that are inside the program, and that use the API alone.

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::Problem;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! assets {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("assets/", $name)))),+] };
}

const ASSETS: &[(&str, &str)] = assets![
    "api.js",
    "app.js",
    "bearers.js",
    "channels.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "parts.js",
    "plot.js",
    "push.js",
    "pushes.js",
    "schedule.js",
    "session-form.js",
    "style.css",
    "uploads.js"
];

pub(super) async fn page() -> Response {
    let headers = [
        (header::CONTENT_TYPE, "text/html; charset=utf-8"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ];
    (headers, include_str!("assets/index.html")).into_response()
}

pub(super) async fn asset(name: Result<Path<String>, PathRejection>) -> Result<Response, Problem> {
    let Path(wanted) = name?;
    let (name, text) = ASSETS
        .iter()
        .find(|(name, _)| *name == wanted)
        .ok_or_else(|| Problem::not_found("there is no such file"))?;
    let content_type =
        format!("{}; charset=utf-8", mime_guess::from_path(name).first_or_text_plain());
    Ok(([(header::CONTENT_TYPE, content_type)], *text).into_response())
}
