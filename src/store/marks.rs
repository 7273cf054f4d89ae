//! Small records of what has been seen before: announcements, and the files of watched folders.

use std::collections::HashMap;

use super::sql;
use super::{Store, StoreError};

impl Store {
    /// Takes the name and digest of some documents, and returns the version of each.
    pub(crate) async fn fragment_versions(
        &self,
        digests: &[(String, String)],
    ) -> Result<HashMap<String, u64>, StoreError> {
        let digests = sql::rows(&digests);
        let raise = sql::query(
            "INSERT INTO fragment (name, digest, version) SELECT value ->> 0, value ->> 1, 1 FROM json_each($1) WHERE true
             ON CONFLICT (name) DO UPDATE SET digest = excluded.digest, version = fragment.version + 1 WHERE fragment.digest != excluded.digest",
        );
        raise.bind(&digests).execute(&self.writer).await?;
        let read = sql::query_as(
            "SELECT name, version FROM fragment WHERE name IN (SELECT value ->> 0 FROM json_each($1))",
        );
        Ok(read.bind(&digests).fetch_all(&self.writer).await?.into_iter().collect())
    }

    /// By name, the stamp that each file had when it was pushed.
    pub(crate) async fn watched_files(
        &self,
        channel: &str,
    ) -> Result<HashMap<String, String>, StoreError> {
        let query = sql::query_as("SELECT name, stamp FROM watched WHERE channel = $1");
        Ok(query.bind(channel).fetch_all(&self.readers).await?.into_iter().collect())
    }

    pub(crate) async fn forget_watched_files(
        &self,
        channel: &str,
        names: &[String],
    ) -> Result<(), StoreError> {
        let query = sql::query(
            "DELETE FROM watched WHERE channel = $1 AND name IN (SELECT value ->> 0 FROM json_each($2))",
        );
        query.bind(channel).bind(sql::list(names)).execute(&self.writer).await?;
        Ok(())
    }
}
