//! The UI's files, which are part of the binary. They hold no data, so anybody may fetch them.
//!
//! Every address in them, and every redirect, is relative: a proxy may put any prefix before `/ui/`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use axum::extract::Path;
use axum::response::{IntoResponse, Redirect, Response};
use http::{HeaderMap, StatusCode, Uri, header};

use crate::failure;
use crate::request::header_lists;

/// Only this node's own scripts and styles run, no text is ever parsed as markup, and nothing leaves for another site.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

macro_rules! embed {
    ($($path:literal,)*) => {
        &[$(($path, include_bytes!(concat!("../../../../ui/src/", $path))),)*]
    };
}

static FILES: &[(&str, &[u8])] = embed![
    "api.js",
    "dom.js",
    "format.js",
    "index.html",
    "logo.svg",
    "logql/complete.js",
    "logql/query.js",
    "logql/tokens.js",
    "logs/ansi.js",
    "logs/columns.js",
    "logs/context.js",
    "logs/csv.js",
    "logs/details.js",
    "logs/export.js",
    "logs/facets.js",
    "logs/fields.js",
    "logs/line.js",
    "logs/log-view.js",
    "logs/virtual-list.js",
    "main.js",
    "pages/cluster/commands.js",
    "pages/cluster/node.js",
    "pages/cluster/nodes.js",
    "pages/cluster/page.js",
    "pages/cluster/ring.js",
    "pages/live.js",
    "pages/scraping.js",
    "pages/search/log-results.js",
    "pages/search/metric-results.js",
    "pages/search/page.js",
    "pages/search/start.js",
    "pages/search/volume.js",
    "pages/tenants.js",
    "router.js",
    "styles/base.css",
    "styles/controls.css",
    "styles/logs.css",
    "styles/query.css",
    "styles/reports.css",
    "tasks.js",
    "time.js",
    "widgets/access.js",
    "widgets/chart.js",
    "widgets/controls.js",
    "widgets/editor.js",
    "widgets/report.js",
    "widgets/states.js",
    "widgets/time-picker.js",
];

/// One tag for all files, so that a browser asks again for each after an upgrade.
static TAG: LazyLock<String> = LazyLock::new(|| {
    let mut hasher = DefaultHasher::new();
    FILES.hash(&mut hasher);
    format!("\"{:016x}\"", hasher.finish())
});

pub async fn redirect(uri: Uri) -> Redirect {
    Redirect::temporary(&uri.query().map_or("ui/".into(), |query| format!("ui/?{query}")))
}

/// Every page is the same document, which reads its address.
pub async fn page(headers: HeaderMap) -> Response {
    file("index.html", &headers)
}

pub async fn asset(Path(path): Path<String>, headers: HeaderMap) -> Response {
    file(&path, &headers)
}

fn file(path: &str, request: &HeaderMap) -> Response {
    let Some((_, content)) = FILES.iter().find(|(name, _)| *name == path) else {
        return failure::text(StatusCode::NOT_FOUND, &format!("the UI has no file {path:.200}"));
    };
    let headers = [
        (header::CONTENT_TYPE, media_type(path).expect("a test sees that every file has one")),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, TAG.as_str()),
    ];
    if header_lists(request, "if-none-match", &TAG) {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, *content).into_response()
    }
}

fn media_type(path: &str) -> Option<&'static str> {
    match path.rsplit_once('.')?.1 {
        "html" => Some("text/html; charset=utf-8"),
        "js" => Some("text/javascript; charset=utf-8"),
        "css" => Some("text/css; charset=utf-8"),
        "svg" => Some("image/svg+xml"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Path, PathBuf};

    use super::{FILES, media_type};

    fn files_under(path: PathBuf) -> Vec<PathBuf> {
        match path.read_dir() {
            Ok(entries) => entries.flat_map(|entry| files_under(entry.unwrap().path())).collect(),
            Err(_) => vec![path],
        }
    }

    #[test]
    fn every_file_of_the_ui_is_embedded_and_has_a_type() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../ui/src");
        let found = files_under(root.clone());
        assert_eq!(found.len(), FILES.len());
        for file in found {
            let path = file.strip_prefix(&root).unwrap().to_str().unwrap();
            assert!(FILES.iter().any(|(name, _)| *name == path) && media_type(path).is_some(), "{path}");
        }
    }
}
