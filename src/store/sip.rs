//! Who is registered with the SIP core.

use chrono::Utc;

use super::sql::{self, Row};
use super::{Store, StoreError, millis, parsed};
use crate::proto::sip::Aor;
use crate::proto::sip::roster::User;

fn read(row: &Row) -> sqlx::Result<(Aor, User)> {
    Ok((
        parsed(row, "aor")?,
        serde_json::from_str(row.get("record")?).map_err(sqlx::Error::decode)?,
    ))
}

impl Store {
    /// `None` unless it is registered now.
    pub(crate) async fn sip_user(&self, aor: &Aor) -> Result<Option<User>, StoreError> {
        let query =
            sql::query("SELECT * FROM sip_user WHERE aor = $1 AND until > $2").bind(aor.as_str());
        let row = query.bind(millis(Utc::now())).fetch_optional(&self.readers).await?;
        Ok(row.as_ref().map(read).transpose()?.map(|(_, user)| user))
    }

    /// The next thousand.
    pub(crate) async fn sip_users(
        &self,
        after: Option<&Aor>,
    ) -> Result<Vec<(Aor, User)>, StoreError> {
        let query = sql::query(
            "SELECT * FROM sip_user WHERE aor > $1 AND until > $2 ORDER BY aor LIMIT 1000",
        );
        let rows = query
            .bind(after.map_or("", Aor::as_str))
            .bind(millis(Utc::now()))
            .fetch_all(&self.readers)
            .await?;
        Ok(rows.iter().map(read).collect::<Result<_, _>>()?)
    }

    /// The one whose URL for uploads has this secret.
    pub(crate) async fn uploader(&self, secret: &str) -> Result<Option<Aor>, StoreError> {
        let query =
            sql::query("SELECT aor FROM sip_user WHERE upload = $1 AND until > $2").bind(secret);
        let row = query.bind(millis(Utc::now())).fetch_optional(&self.readers).await?;
        Ok(row.map(|row| parsed(&row, "aor")).transpose()?)
    }

    pub(crate) async fn put_sip_user(&self, aor: &Aor, user: &User) -> Result<(), StoreError> {
        let query = sql::query(
            "INSERT INTO sip_user VALUES ($1, $2, $3, $4) ON CONFLICT (aor) DO UPDATE SET until = $2, upload = $3, record = $4",
        );
        let query = query.bind(aor.as_str()).bind(millis(user.until)).bind(&user.upload);
        Ok(query.bind(serde_json::json!(user).to_string()).execute(&self.writer).await.map(drop)?)
    }

    pub(crate) async fn remove_expired_sip(&self) -> Result<(), StoreError> {
        for sql in
            ["DELETE FROM sip_user WHERE until <= $1", "DELETE FROM mms_upload WHERE until <= $1"]
        {
            sql::query(sql).bind(millis(Utc::now())).execute(&self.writer).await?;
        }
        Ok(())
    }
}
