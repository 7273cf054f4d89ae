//! What a gateway has to say, in pieces that each fit a notification.

use serde_json::{Value, json};

use super::Peer;
use super::post::Message;

/// Each starts with the number of bytes that follow it, which also keeps the server from taking two
/// for the same.
pub(super) fn cut(from: Peer, messages: &[Message], size: usize) -> Vec<String> {
    let whole = json!((from, messages)).to_string();
    let (mut rest, mut pieces) = (&*whole, Vec::new());
    while !rest.is_empty() {
        let piece;
        (piece, rest) = rest.split_at(rest.floor_char_boundary(size));
        pieces.push(format!("{} {piece}", rest.len()));
    }
    pieces
}

#[derive(Default)]
pub(super) struct Joiner(String);

impl Joiner {
    /// The sender and its messages, once their last piece has come.
    pub(super) fn add(&mut self, piece: &str) -> Option<(Peer, Vec<Message>)> {
        let (left, piece) = piece.split_once(' ')?;
        self.0 += piece;
        let whole = (left == "0").then(|| std::mem::take(&mut self.0))?;
        let (from, messages): (_, Vec<Value>) = serde_json::from_str(&whole).ok()?;
        // One from a later version spoils no other.
        let known = messages.into_iter().filter_map(|message| serde_json::from_value(message).ok());
        Some((from, known.collect()))
    }
}
