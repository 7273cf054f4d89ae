//! Binary XML (WAP-192), for the documents that are pushed in it.

mod compile;
mod decompile;
mod languages;
#[cfg(test)]
mod tests;

pub(crate) use compile::CompileError;
pub(crate) use decompile::decompile;
pub(crate) use languages::Language;

// The global tokens (§7.1).
const SWITCH_PAGE: u8 = 0x00;
const END: u8 = 0x01;
const ENTITY: u8 = 0x02;
const INLINE_STRING: u8 = 0x03;
const LITERAL: u8 = 0x04;
const TABLE_STRING: u8 = 0x83;
const OPAQUE: u8 = 0xc3;

// The flags of a tag.
const HAS_CONTENT: u8 = 0x40;
const HAS_ATTRIBUTES: u8 = 0x80;

/// The attributes that are packed as digits (WAP-167 §8.2.2).
const DATES: [&str; 3] = ["created", "si-expires", "timestamp"];
