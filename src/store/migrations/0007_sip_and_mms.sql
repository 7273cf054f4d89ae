-- Times are milliseconds since 1970.

-- Those who are registered with the SIP core.
CREATE TABLE sip_user (
    aor    TEXT    PRIMARY KEY,
    until  INTEGER NOT NULL,
    upload TEXT    UNIQUE,  -- as in the record
    record TEXT    NOT NULL -- JSON
) STRICT;
CREATE INDEX sip_user_by_expiry ON sip_user (until);

-- Each recipient's copy of a multimedia message is a push, whose ticket has the message's ID.
CREATE TABLE mms_message (
    id         TEXT    PRIMARY KEY,
    originator TEXT    NOT NULL,
    wants_read INTEGER NOT NULL -- a read report
) STRICT, WITHOUT ROWID;
CREATE INDEX push_in_mailbox ON push (target) WHERE bearer = 'mms' AND state = 'pending';

-- What a recipient has said of its copy.
CREATE TABLE mms_answer (
    push       TEXT    PRIMARY KEY,
    status     INTEGER NOT NULL, -- X-Mms-Status, less 128
    may_report INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE mms_upload (
    owner        TEXT    NOT NULL,
    name         TEXT    NOT NULL,
    until        INTEGER NOT NULL,
    content_type TEXT    NOT NULL,
    body         BLOB    NOT NULL,
    PRIMARY KEY (owner, name)
) STRICT;
