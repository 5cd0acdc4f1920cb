//! The kinds of number and of call that a record names.

use crate::words::words;

words! {
    /// What a number leads to.
    NumberType {
        /// A fixed line.
        Fixed "fixed",
        /// A mobile.
        Mobile "mobile",
        /// Either, where the numbers do not tell them apart, as in North America.
        FixedOrMobile "fixed_or_mobile",
        /// A freephone service.
        TollFree "toll_free",
        /// A service that costs more than a call.
        PremiumRate "premium_rate",
        /// A service whose cost the two parties share.
        SharedCost "shared_cost",
        /// A range for voice over IP.
        Voip "voip",
        /// A number that follows a person.
        Personal "personal",
        /// A pager.
        Pager "pager",
        /// A company's one number for all its sites.
        UniversalAccess "universal_access",
        /// Access to voicemail.
        Voicemail "voicemail",
        /// A satellite network.
        Satellite "satellite",
    }
}

words! {
    /// Which borders a call crosses.
    Jurisdiction {
        /// Either party is abroad.
        International "international",
        /// Within one country, other than the United States.
        National "national",
        /// Between two of the United States or their territories.
        Interstate "interstate",
        /// Within one of them.
        Intrastate "intrastate",
        /// Within the United States, from or to a number that shows no state.
        Indeterminate "indeterminate",
    }
}
