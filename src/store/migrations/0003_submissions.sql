-- Times are milliseconds since 1970.

ALTER TABLE push ADD COLUMN method    TEXT    NOT NULL DEFAULT 'notspecified'; -- PAP's delivery-method
ALTER TABLE push ADD COLUMN bearer    TEXT;                                    -- the only one to use
ALTER TABLE push ADD COLUMN verbatim  INTEGER NOT NULL DEFAULT 0;              -- no-transform
ALTER TABLE push ADD COLUMN attempted INTEGER NOT NULL DEFAULT 0;              -- kept for oneshot only

-- What an initiator calls a push, and where it hears the result. A submission with several
-- addresses is several pushes under one reference.
CREATE TABLE ticket (
    push       TEXT    PRIMARY KEY,
    account    TEXT    NOT NULL, -- empty in local mode
    protocol   TEXT    NOT NULL, -- pap or json
    reference  TEXT    NOT NULL, -- PAP's push-id, or an idempotency key
    position   INTEGER NOT NULL,
    address    TEXT    NOT NULL, -- as it was written
    dialect    TEXT    NOT NULL, -- JSON: the version of PAP to answer in
    quality    INTEGER NOT NULL, -- it had a quality-of-service
    notify     TEXT,
    origin     TEXT,             -- of that URL
    attempts   INTEGER NOT NULL DEFAULT 0,
    notify_at  INTEGER,          -- null until the push ends, and once acknowledged or given up
    UNIQUE (account, protocol, reference, position)
) STRICT;
CREATE INDEX ticket_due ON ticket (notify_at) WHERE notify_at IS NOT NULL;

-- In the same transaction as the final state, so that no crash loses a notification.
CREATE TRIGGER push_ended AFTER UPDATE OF state ON push WHEN old.state = 'pending' AND new.state != 'pending' BEGIN
    UPDATE ticket SET notify_at = new.ended_at WHERE push = new.id AND notify IS NOT NULL;
END;
