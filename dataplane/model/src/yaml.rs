//! All YAML goes through here, because `serde_yaml` is no longer maintained and may have to be replaced.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Code, Error, Result};

/// Parses one document. An empty one is an empty map. Errors name the key, the line and the column.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    serde_yaml::from_str(text).map_err(|error| Error::invalid(error.to_string()))
}

/// Renders one document.
pub fn render<T: Serialize>(value: &T) -> Result<String> {
    serde_yaml::to_string(value).map_err(|error| Error::new(Code::Internal, error.to_string()))
}
