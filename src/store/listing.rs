//! One page of a list of pushes or of sessions.

use super::sql::Builder;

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

impl<'a> Listing<'a> {
    /// Adds to a query of `table` that ends in a condition.
    pub(super) fn complete(&self, sql: &mut Builder<'a>, table: &'static str) {
        if let Some(account) = self.account {
            sql.push(" AND account = ").push_bind(account);
        }
        if let Some(channels) = &self.channels {
            // PostgreSQL takes no empty list.
            sql.push(if channels.is_empty() {
                " AND channel IN (NULL"
            } else {
                " AND channel IN ("
            });
            channels.iter().for_each(|&channel| _ = sql.push_bind(channel));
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
