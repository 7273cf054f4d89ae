//! Parses TOML, and takes out what carries no meaning in our files: the case of keys and of
//! booleans, and spaces at the ends of values.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// Their values are taken exactly.
const SECRETS: [&str; 2] = ["secret", "webhook_secret"];
/// Its keys are the names of channels.
const NAMES: &str = "broadcasters";

/// A fault is a message, and where it is.
pub(super) fn parse(text: &str) -> Result<Spanned<DeTable<'_>>, (Range<usize>, String)> {
    let (mut root, errors) = DeTable::parse_recoverable(text);
    // The parser has taken it for what it means.
    let is_boolean = |span: Range<usize>| {
        let word = text.get(span).unwrap_or_default();
        word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false")
    };
    let is_real = |error: &&toml::de::Error| {
        !(error.message().starts_with("invalid boolean") && error.span().is_some_and(is_boolean))
    };
    if let Some(error) = errors.iter().find(is_real) {
        let span = error.span().unwrap_or_default();
        let message = pasted(text, span.start).unwrap_or(error.message());
        return Err((span, message.into()));
    }
    tidy_table(root.get_mut(), true)?;
    Ok(root)
}

/// What a web page or a word processor has put on a faulty line.
fn pasted(text: &str, offset: usize) -> Option<&'static str> {
    let line = text.lines().nth(crate::proto::text::line_at(text, offset) - 1)?;
    let outside_quotes = line.split('"').step_by(2).flat_map(str::chars);
    outside_quotes.take_while(|&c| c != '#').find_map(|c| match c {
        '“' | '”' | '„' | '‘' | '’' => {
            Some("this line has curly quotes; type straight ones")
        }
        '`' if line.starts_with("```") => Some("this is a code fence of Markdown; remove the line"),
        _ if c.is_whitespace() && !c.is_ascii() => {
            Some("this line has a no-break space; type a plain one")
        }
        _ => None,
    })
}

fn tidy_table(table: &mut DeTable<'_>, folds_keys: bool) -> Result<(), (Range<usize>, String)> {
    for (mut key, mut value) in std::mem::take(table) {
        if folds_keys {
            key.get_mut().to_mut().make_ascii_lowercase();
        }
        tidy_value(value.get_mut(), key.get_ref())?;
        if let Some((other, _)) = table.get_key_value(&key) {
            let later = std::cmp::max_by_key(key.span(), other.span(), |span| span.start);
            return Err((later, format!("`{}` is there in two spellings; use one", key.get_ref())));
        }
        table.insert(key, value);
    }
    Ok(())
}

fn tidy_value(value: &mut DeValue<'_>, key: &str) -> Result<(), (Range<usize>, String)> {
    match value {
        DeValue::String(text) if !SECRETS.contains(&key) => *text = text.trim().to_owned().into(),
        DeValue::Array(all) => all.iter_mut().try_for_each(|one| tidy_value(one.get_mut(), key))?,
        DeValue::Table(table) => tidy_table(table, key != NAMES)?,
        _ => {}
    }
    Ok(())
}
