-- Times are milliseconds since 1970.

CREATE TABLE push (
    serial       INTEGER PRIMARY KEY AUTOINCREMENT, -- the order of acceptance
    id           TEXT    NOT NULL UNIQUE,
    channel      TEXT    NOT NULL,
    name         TEXT    NOT NULL,
    content_type TEXT    NOT NULL,
    headers      TEXT    NOT NULL, -- JSON: [[name, value], ...]
    size         INTEGER NOT NULL,
    md5          BLOB    NOT NULL,
    account      TEXT,             -- null in local mode
    state        TEXT    NOT NULL, -- PAP's message-state
    reason       TEXT,
    accepted_at  INTEGER NOT NULL,
    ended_at     INTEGER
) STRICT;
CREATE INDEX push_pending ON push (serial) WHERE state = 'pending';
CREATE INDEX push_by_account ON push (account, serial);
CREATE INDEX push_by_channel ON push (channel, serial);

CREATE TABLE client (
    id            TEXT    PRIMARY KEY,
    secret_digest BLOB    NOT NULL, -- SHA-256
    keeps_secret  INTEGER NOT NULL, -- once true, nothing without the secret speaks for the client
    account       TEXT,
    name          TEXT,
    address       TEXT    NOT NULL, -- that it last registered from
    user_agent    TEXT,
    profile       TEXT,             -- X-Wap-Profile
    expires_at    INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX client_by_address ON client (address) WHERE NOT keeps_secret;
CREATE INDEX client_by_expiry ON client (expires_at);

CREATE TABLE registration (
    channel             TEXT    NOT NULL,
    client              TEXT    NOT NULL REFERENCES client ON DELETE CASCADE,
    push_application_id TEXT,
    application_id      TEXT,
    accept              TEXT,
    registered_at       INTEGER NOT NULL,
    expires_at          INTEGER NOT NULL,
    PRIMARY KEY (channel, client)
) STRICT, WITHOUT ROWID;
CREATE INDEX registration_by_client ON registration (client);
CREATE INDEX registration_by_expiry ON registration (expires_at);

-- Numbers that must never be used twice, such as a session's TOIs before they wrap.
CREATE TABLE counter (
    name TEXT    PRIMARY KEY,
    next INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
