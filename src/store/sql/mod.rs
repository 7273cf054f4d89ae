//! One way to ask both SQLite and PostgreSQL.
//!
//! A query is written once, in the SQL that the two share. PostgreSQL's schema supplies the few
//! functions of SQLite's that it lacks. Both have one writer at a time, so the rest of the store
//! never has to think of a deadlock or a lost update.

mod database;
mod direct;
mod query;
mod value;

pub(super) use database::{Access, Database, Executor, Pools, Transaction};
pub(super) use direct::Direct;
pub(super) use query::{Builder, Statement, query, query_as, query_scalar};
pub(super) use value::{FromRow, Row, Value, list, rows};
