-- The gateway keeps the index of references itself, in ticket_index.rs. PostgreSQL has no such tables.

CREATE TABLE ticket_index (
    digest INTEGER NOT NULL, -- of the ticket's account, protocol and reference
    push   INTEGER NOT NULL, -- its serial
    PRIMARY KEY (digest, push)
) STRICT, WITHOUT ROWID;

-- One row. The tickets of later pushes may be missing from the index.
CREATE TABLE ticket_index_mark (push INTEGER NOT NULL) STRICT;
INSERT INTO ticket_index_mark VALUES (0);

-- As before, less its UNIQUE, which SQLite cannot drop.
CREATE TABLE new_ticket (
    push      TEXT    PRIMARY KEY,
    account   TEXT    NOT NULL, -- empty in local mode
    protocol  TEXT    NOT NULL, -- pap, json or mms
    reference TEXT    NOT NULL, -- PAP's push-id, an idempotency key or a message's ID
    position  INTEGER NOT NULL,
    address   TEXT    NOT NULL, -- as it was written
    dialect   TEXT    NOT NULL, -- JSON: the version of PAP to answer in
    quality   INTEGER NOT NULL, -- it had a quality-of-service
    notify    TEXT,
    origin    TEXT,             -- of that URL
    attempts  INTEGER NOT NULL DEFAULT 0,
    notify_at INTEGER           -- null until the push ends, and once acknowledged or given up
) STRICT;
INSERT INTO new_ticket SELECT * FROM ticket;
DROP TRIGGER push_ended;
DROP TABLE ticket;
ALTER TABLE new_ticket RENAME TO ticket;
CREATE INDEX ticket_due ON ticket (notify_at) WHERE notify_at IS NOT NULL;

-- In the same transaction as the final state, so that no crash loses a notification.
CREATE TRIGGER push_ended AFTER UPDATE OF state ON push WHEN old.state = 'pending' AND new.state != 'pending' BEGIN
    UPDATE ticket SET notify_at = new.ended_at WHERE push = new.id AND notify IS NOT NULL;
END;
