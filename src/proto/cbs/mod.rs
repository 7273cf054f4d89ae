//! Push over cell broadcast: pages (TS 23.041), the terminal that reads them, and CBSP (TS 48.049)
//! with what a centre keeps track of.

mod agenda;
mod board;
mod broadcast;
pub(crate) mod cbsp;
mod cell;
mod ids;
mod page;
mod stand_in;
mod standing;
pub(crate) mod terminal;
#[cfg(test)]
mod tests;

pub(crate) use agenda::{Agenda, Step};
pub(crate) use board::{Board, Centre, Interface};
pub(crate) use broadcast::{Broadcast, Category, Period};
pub(crate) use cell::Cell;
pub(crate) use ids::{Dcs, MessageId, Scope, Serial};
pub(crate) use page::{CellMessage, Form, Ports};
pub(crate) use stand_in::StandIn;
pub(crate) use standing::{Phase, Standing};
