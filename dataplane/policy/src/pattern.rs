//! Regexes and replacements from settings, each within a bound.

use logboom_model::{Error, Result};

/// Bounds what one expansion of a user's replacement can give.
pub fn check_template(text: &str) -> Result<()> {
    const MAX_BYTES: usize = 1024;
    const MAX_GROUPS: usize = 16;
    if text.len() > MAX_BYTES || text.matches('$').count() > MAX_GROUPS {
        return Err(Error::invalid(format!("a replacement may have {MAX_BYTES} bytes, and name {MAX_GROUPS} groups")));
    }
    Ok(())
}

/// Compiles a user's regex within a bound, and says in one line what is wrong with it.
pub fn compile(pattern: &str) -> Result<regex::bytes::Regex> {
    const MAX_COMPILED_BYTES: usize = 2 << 20;
    regex::bytes::RegexBuilder::new(pattern).size_limit(MAX_COMPILED_BYTES).build().map_err(|error| {
        let error = error.to_string();
        Error::invalid(format!(
            "regex {pattern:?}: {}",
            error.lines().last().unwrap_or_default().trim_start_matches("error: ")
        ))
    })
}
