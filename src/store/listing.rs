//! One page of a list of pushes or of sessions.

use sqlx::{QueryBuilder, Sqlite};

/// Which rows to list, the newest first.
#[derive(Default)]
pub(crate) struct Listing<'a> {
    pub(crate) account: Option<&'a str>,
    pub(crate) channels: Option<Vec<&'a str>>,
    pub(crate) state: Option<&'static str>,
    /// Only those older than the one with this ID.
    pub(crate) before: Option<&'a str>,
    pub(crate) limit: u32,
}

impl Listing<'_> {
    /// Adds to a query of `table` that ends in a condition.
    pub(super) fn complete(&self, sql: &mut QueryBuilder<Sqlite>, table: &'static str) {
        if let Some(account) = self.account {
            sql.push(" AND account = ").push_bind(account);
        }
        if let Some(channels) = &self.channels {
            let mut list = sql.push(" AND channel IN (").separated(", ");
            for channel in channels {
                list.push_bind(channel);
            }
            sql.push(")");
        }
        if let Some(state) = self.state {
            sql.push(" AND state = ").push_bind(state);
        }
        if let Some(id) = self.before {
            sql.push(format_args!(" AND serial < (SELECT serial FROM {table} WHERE id = "));
            sql.push_bind(id).push(")");
        }
        sql.push(" ORDER BY serial DESC LIMIT ").push_bind(self.limit);
    }
}
