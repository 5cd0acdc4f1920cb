-- Subscriber profiles, and the changes that other nodes have yet to hear of.

CREATE TABLE profiles (
    own        boolean     NOT NULL, -- an attachment made here, and not a profile that came over Ru
    realm      text        NOT NULL COLLATE "C",
    address    cidr        NOT NULL,
    user_name  text,
    changed_at timestamptz NOT NULL DEFAULT now(),
    profile    bytea       NOT NULL, -- the first byte is the version
    PRIMARY KEY (own, realm, address)
);
CREATE INDEX ON profiles USING gist (address inet_ops);
CREATE INDEX ON profiles (user_name);

-- A push sends whatever the attachment is by then, so changes that follow each other need one row.
CREATE TABLE profile_pushes (
    peer     text        NOT NULL, -- a PD-PE's Origin-Host, or empty for our own
    realm    text        NOT NULL COLLATE "C",
    address  cidr        NOT NULL,
    change   bigint      NOT NULL DEFAULT 1, -- counts the changes
    released bigint,                         -- the last of them that was a release
    freed_at timestamptz,                    -- when that was
    due_at   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (peer, realm, address)
);
CREATE INDEX ON profile_pushes (peer, due_at);
