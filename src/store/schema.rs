//! The migrations of each database.
//!
//! They are listed by hand, since sqlx's macro would have SQLite and TLS compiled a second time.

use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

/// Their versions are their places in the list, from 1.
macro_rules! migrator {
    ($folder:literal: $($name:literal),+) => {{
        let files = [$(($name, include_str!(concat!($folder, "/", $name, ".sql")))),+];
        let migrations = (1..).zip(files).map(|(version, (name, sql))| {
            Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
        });
        Migrator::with_migrations(migrations.collect())
    }};
}

pub(super) fn sqlite() -> Migrator {
    migrator!("migrations":
        "0001_pushes_and_clients",
        "0002_sessions_and_reports",
        "0003_submissions",
        "0004_result_codes",
        "0005_cell_broadcast",
        "0006_unicast",
        "0007_sip_and_mms",
        "0008_resending",
        "0009_ticket_index"
    )
}

pub(super) fn postgres() -> Migrator {
    migrator!("postgres": "0001_schema")
}
