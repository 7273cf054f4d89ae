-- Times are milliseconds since 1970. A push to one terminal has an empty channel.

ALTER TABLE push ADD COLUMN content      BLOB;                       -- if it has no file of its own
ALTER TABLE push ADD COLUMN smsc         TEXT;                       -- the only SMS centre to use
ALTER TABLE push ADD COLUMN carried_by   TEXT;                       -- these two for one terminal
ALTER TABLE push ADD COLUMN acknowledged INTEGER NOT NULL DEFAULT 0;
ALTER TABLE push ADD COLUMN link         TEXT;                       -- the secret in its content's URL
ALTER TABLE push ADD COLUMN link_until   INTEGER;
ALTER TABLE push ADD COLUMN unconfirmed  INTEGER NOT NULL DEFAULT 0; -- its recipients that are 'sent'
CREATE UNIQUE INDEX push_by_link ON push (link) WHERE link IS NOT NULL;

-- A member that a channel's file lists has its address for a client.
ALTER TABLE recipient ADD COLUMN bearer TEXT; -- the unicast one that was last used
ALTER TABLE recipient ADD COLUMN reason TEXT;
CREATE TRIGGER recipient_sent AFTER UPDATE OF state ON recipient WHEN 'sent' IN (old.state, new.state) BEGIN
    UPDATE push SET unconfirmed = unconfirmed + (new.state = 'sent') - (old.state = 'sent') WHERE serial = new.push;
END;

CREATE INDEX client_at_address ON client (address, expires_at);

-- What a terminal has answered to a push that was confirmed with a response.
CREATE TABLE response (
    push         TEXT PRIMARY KEY,
    content_type TEXT NOT NULL,
    body         BLOB NOT NULL
) STRICT;

-- The short messages whose receipts a pending push waits for.
CREATE TABLE sms_part (
    push       TEXT    NOT NULL,
    number     TEXT    NOT NULL,
    part       INTEGER NOT NULL,
    centre     TEXT    NOT NULL,
    message_id TEXT    NOT NULL, -- in lower case, with no leading zeros
    fate       TEXT,
    PRIMARY KEY (push, number, part)
) STRICT, WITHOUT ROWID;
CREATE INDEX sms_part_by_id ON sms_part (centre, message_id);
