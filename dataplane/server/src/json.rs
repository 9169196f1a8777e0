//! Writing JSON: whole, or piece by piece where the order of keys matters and a tree of values would cost too much.

use std::borrow::Cow;

use axum::response::{IntoResponse, Response};
use http::header;
use logboom_model::Timestamp;
use serde::Serialize;

/// An answer that is small enough to be built as a value.
pub fn answer(value: &impl Serialize) -> Response {
    let text = serde_json::to_string(value).expect("its keys are text") + "\n";
    ([(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")], text).into_response()
}

/// Appends JSON to a buffer. The caller supplies the punctuation.
pub trait Json {
    /// Text that is already JSON.
    fn raw(&mut self, json: &str) -> &mut Self;

    /// A string.
    fn string(&mut self, text: &str) -> &mut Self;

    /// Items between commas.
    fn each<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) -> &mut Self {
        for (index, item) in items.into_iter().enumerate() {
            write(self.raw(if index == 0 { "" } else { "," }), item);
        }
        self
    }

    /// An array of strings.
    fn strings(&mut self, texts: impl IntoIterator<Item: AsRef<str>>) -> &mut Self {
        self.raw("[").each(texts, |out, text| _ = out.string(text.as_ref())).raw("]")
    }

    /// An object of strings.
    fn object<'a>(&mut self, pairs: impl Iterator<Item = (&'a str, &'a str)>) -> &mut Self {
        self.raw("{").each(pairs, |out, (name, value)| _ = out.string(name).raw(":").string(value)).raw("}")
    }

    /// A string of nanoseconds; a number would lose digits in JavaScript.
    fn nanos(&mut self, time: Timestamp) -> &mut Self {
        self.raw("\"").raw(itoa::Buffer::new().format(time.0)).raw("\"")
    }
}

impl Json for Vec<u8> {
    fn raw(&mut self, json: &str) -> &mut Self {
        self.extend_from_slice(json.as_bytes());
        self
    }

    fn string(&mut self, text: &str) -> &mut Self {
        serde_json::to_writer(&mut *self, text).expect("writing a string to memory cannot fail");
        self
    }
}

/// A line as text. It is owned if, and only if, bytes that are not UTF-8 had to be replaced.
pub fn line_text(line: &[u8]) -> Cow<'_, str> {
    // The strict check is several times faster than the lossy one.
    str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::Borrowed)
}
