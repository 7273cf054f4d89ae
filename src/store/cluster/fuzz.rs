//! The harness for what gateways tell each other.

use super::Post;
use super::pieces::{Joiner, cut};

/// Each line is a notification. What they say is the same in pieces of another size.
pub(crate) fn notifications(input: &[u8]) -> Option<()> {
    let (mut joiner, post) = (Joiner::default(), Post::default());
    let (from, messages) = str::from_utf8(input).ok()?.lines().find_map(|line| joiner.add(line))?;
    let pieces = cut(from, &messages, 4 + input.len() % 50);
    let mut joined = pieces.iter().filter_map(|piece| joiner.add(piece));
    let (sender, again) = joined.next().expect("the last piece makes it whole");
    assert!(sender == from && again.len() == messages.len() && joined.next().is_none());
    messages.into_iter().for_each(|message| post.receive(from, message));
    Some(())
}
