//! Groups lines into patterns such as `queued <_> letters`. Every line passes the `|>` filter of its pattern.
//!
//! A line is words between runs of separators. Lines can share a pattern only if their separators and the keys of
//! their fields are the same, and they do if at least half of their other words are. The words that differ, and all
//! that have a digit, become `<_>`. No word holds a separator, so the filter finds each literal where it belongs.

use std::collections::HashMap;

const WILDCARD: &str = "<_>";

/// Past this much of a line, the rest is one wildcard.
const MINED_BYTES: usize = 512;

/// A longer word is a wildcard, and a longer run of separators ends the mining of its line.
const MAX_TOKEN_BYTES: usize = 64;

/// A line is compared with each pattern of its outline. Beyond this many, one that fits none is left out.
const MAX_PATTERNS_PER_OUTLINE: usize = 64;

/// Learns patterns from lines.
#[derive(Debug, Default)]
pub struct Miner {
    /// The numbers of the patterns that have each outline.
    outlines: HashMap<Vec<Token>, Vec<usize>>,
    patterns: Vec<Vec<Token>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Token {
    /// Separators, or the key of a field.
    Fixed(String),
    Word(String),
    Wildcard,
}

impl Miner {
    /// Gives the number of the line's pattern, counted from 0. An empty line has none.
    pub fn add(&mut self, line: &[u8]) -> Option<usize> {
        let tokens = Some(tokens(line)).filter(|tokens| !tokens.is_empty())?;
        let blanked = |token: &Token| if let Token::Word(_) = token { Token::Wildcard } else { token.clone() };
        let numbers = self.outlines.entry(tokens.iter().map(blanked).collect()).or_default();
        let scored = numbers.iter().filter_map(|&number| Some((likeness(&self.patterns[number], &tokens)?, number)));
        if let Some((_, number)) = scored.max() {
            let differing = self.patterns[number].iter_mut().zip(&tokens).filter(|(known, token)| *known != *token);
            differing.for_each(|(known, _)| *known = Token::Wildcard);
            return Some(number);
        }
        (numbers.len() < MAX_PATTERNS_PER_OUTLINE).then(|| {
            numbers.push(self.patterns.len());
            self.patterns.push(tokens);
            self.patterns.len() - 1
        })
    }

    /// The text of a pattern whose number [`Self::add`] gave, as it is after all lines so far.
    pub fn pattern(&self, number: usize) -> String {
        let (mut text, mut rest) = (String::new(), &self.patterns[number][..]);
        while let Some(token) = rest.split_off_first() {
            match token {
                Token::Fixed(literal) | Token::Word(literal) => text += literal,
                Token::Wildcard => {
                    text += WILDCARD;
                    rest = after_clock(rest);
                }
            }
        }
        text
    }
}

/// Skips the `:<_>:<_>` of a time of day, unless the filter could then take one of its colons for the next literal.
fn after_clock(tokens: &[Token]) -> &[Token] {
    let mut rest = tokens;
    while let [Token::Fixed(colon), Token::Wildcard, after @ ..] = rest
        && colon == ":"
    {
        rest = after;
    }
    if matches!(rest, [Token::Fixed(next), ..] if next.starts_with(':')) { tokens } else { rest }
}

/// How many words are equal, if at least half are.
fn likeness(pattern: &[Token], line: &[Token]) -> Option<usize> {
    let words = pattern.iter().zip(line).filter(|pair| matches!(pair, (Token::Word(_), _) | (_, Token::Word(_))));
    let equal = words.clone().filter(|(known, word)| known == word).count();
    (equal * 2 >= words.count()).then_some(equal)
}

fn is_separator(byte: &u8) -> bool {
    b" \t\r\n\"=:,;|()[]{}".contains(byte)
}

fn tokens(line: &[u8]) -> Vec<Token> {
    let (mut tokens, mut rest) = (Vec::new(), line);
    while let Some(first) = rest.first() {
        let separates = is_separator(first);
        let length = rest.iter().take_while(|byte| is_separator(byte) == separates).count();
        let (text, after) = rest.split_at(if separates { length.min(MAX_TOKEN_BYTES) } else { length });
        if line.len() - rest.len() > MINED_BYTES && !separates {
            tokens.push(Token::Wildcard);
            break;
        }
        // A `<` could be read as the start of a capture.
        let is_variable = |c: char| c.is_ascii_digit() || c == '<' || c.is_control();
        tokens.push(match str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TOKEN_BYTES) {
            Some(text) if separates => Token::Fixed(text.into()),
            Some(text) if text.contains(is_variable) => Token::Wildcard,
            Some(key) if after.starts_with(b"=") || after.starts_with(b"\":") => Token::Fixed(key.into()),
            Some(word) => Token::Word(word.into()),
            None => Token::Wildcard,
        });
        if text.len() < length {
            tokens.push(Token::Wildcard);
            break;
        }
        rest = after;
    }
    tokens
}
