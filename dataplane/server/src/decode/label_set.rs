//! The text form of a label set, as protobuf pushes carry it: `{job="mailer", dir="D:\\spool"}`.

use logboom_model::{Error, Labels, Result};

use super::Pairs;

/// How much of a bad label set its error quotes.
const EXCERPT_BYTES: usize = 120;

/// Parses a label set. Values are in double or single quotes with Go's escapes, or raw in backticks.
pub fn label_set(text: &[u8]) -> Result<Labels> {
    let mut parser = Parser { rest: text };
    parser.label_set().map_err(|error| {
        let excerpt = String::from_utf8_lossy(&text[..text.len().min(EXCERPT_BYTES)]);
        error.context(format!("labels {excerpt:?}, at byte {}", text.len() - parser.rest.len()))
    })
}

struct Parser<'a> {
    rest: &'a [u8],
}

impl<'a> Parser<'a> {
    fn label_set(&mut self) -> Result<Labels> {
        let mut pairs = Pairs::default();
        self.expect(b'{', "expected {")?;
        while !self.accept(b'}') {
            let name = self.name()?;
            self.expect(b'=', "expected = after a label name")?;
            pairs.push(name, &self.quoted()?)?;
            if !self.accept(b',') {
                self.expect(b'}', "expected , or }")?;
                break;
            }
        }
        if !self.rest.trim_ascii().is_empty() {
            return Err(Error::invalid("unexpected text after }"));
        }
        pairs.finish()
    }

    fn accept(&mut self, byte: u8) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(&[byte]).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, byte: u8, problem: &str) -> Result<()> {
        if self.accept(byte) { Ok(()) } else { Err(Error::invalid(problem)) }
    }

    /// Takes more than a valid name may hold, so that a bad one is reported whole.
    fn name(&mut self) -> Result<&'a [u8]> {
        let length =
            self.rest.iter().take_while(|byte| !b"=,}\"".contains(byte) && !byte.is_ascii_whitespace()).count();
        let name = self.rest.split_off(..length).filter(|name| !name.is_empty());
        name.ok_or_else(|| Error::invalid("expected a label name"))
    }

    fn quoted(&mut self) -> Result<Vec<u8>> {
        self.rest = self.rest.trim_ascii_start();
        if !matches!(self.rest.first(), Some(b'"' | b'\'' | b'`')) {
            return Err(Error::invalid("expected a quoted value"));
        }
        let unquoted = logboom_logql::unquote(self.rest);
        let (Ok((_, read)) | Err((read, _))) = unquoted;
        self.rest = &self.rest[read..];
        unquoted.map(|(value, _)| value).map_err(|(_, problem)| Error::invalid(problem))
    }
}

/// Writes `pairs` as a Go client would.
#[cfg(test)]
pub(super) fn render(pairs: &super::samples::PairMap) -> String {
    let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={}", serde_json::json!(value))).collect();
    format!("{{{}}}", pairs.join(", "))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::samples::{Damage, any_pairs, seeded};
    use super::*;

    #[test]
    fn every_spelling_of_a_value_is_read() {
        for (text, want) in [
            (r#" { a = "D:\\spool" , } "#, "D:\\spool"),
            (r#"{a='say "hi"', gone=""}"#, "say \"hi\""),
            (r"{a=`\n`}", "\\n"),
            (r#"{a="\a\v\x41\101\u00e9\U0001F332\xc3\xa9"}"#, "\x07\x0bAAé🌲é"),
        ] {
            assert_eq!(label_set(text.as_bytes()), Ok(Labels::from_iter([("a", want)])), "{text}");
        }
    }

    #[test]
    fn a_name_that_is_not_valid_is_passed_on_whole() {
        assert_eq!(label_set(br#"{a.b="1"}"#), Ok(Labels::from_iter([("a.b", "1")])));
    }

    #[test]
    fn mistakes_name_their_cause_and_place() {
        for (text, want) in [
            ("", "at byte 0: expected {"),
            (r#"{a="1" b="2"}"#, "at byte 7: expected , or }"),
            (r#"{a=~"1"}"#, "at byte 3: expected a quoted value"),
            (r#"{a="1}"#, "not closed"),
            (r#"{a="\q"}"#, "at byte 4: unknown escape"),
            (r#"{a="\777"}"#, "unknown escape"),
            (r#"{a="\UFFFFFFFF"}"#, "unknown escape"),
            (r#"{a="1",a="2"}"#, "appears twice"),
            ("{,}", "expected a label name"),
            ("{} x", "unexpected text"),
            (&format!("{{{}}}", r#"a="1","#.repeat(2000)), "more than 1024 labels"),
        ] {
            let error = label_set(text.as_bytes()).unwrap_err();
            assert!(error.message.contains(want), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn rendered_sets_are_read_back_and_damaged_ones_fail_cleanly(pairs in any_pairs(), damage in Damage::any()) {
            let text = render(&pairs).into_bytes();
            prop_assert_eq!(label_set(&text), Ok(pairs.into_iter().collect()));
            prop_assert!(label_set(&damage.apply(text)).err().is_none_or(|error| error.message.contains("at byte")));
        }
    }
}
