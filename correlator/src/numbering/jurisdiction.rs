//! Classifies a call as international, national, interstate or intrastate.

use super::number::{Number, NumberType};
use super::plan::Country;
use crate::words::words;

words! {
    /// Whether a call is international, national, interstate or intrastate.
    Jurisdiction {
        /// Either party is abroad.
        International "international",
        /// Within one country, other than the United States.
        National "national",
        /// Between two states or territories of the United States.
        Interstate "interstate",
        /// Within one state or territory of the United States.
        Intrastate "intrastate",
        /// Within the United States, from or to a number that shows no state.
        Indeterminate "indeterminate",
    }
}

/// Determines a call's jurisdiction. `jip` is the Jurisdiction Information Parameter: the area code
/// and exchange of the caller's switch. It is used when the calling number shows no state.
pub(crate) fn jurisdiction(
    calling: Option<&Number>,
    called: &Number,
    jip: Option<&str>,
) -> Option<Jurisdiction> {
    called.e164()?;
    if called.is_abroad || calling.is_some_and(Number::is_abroad) {
        return Some(Jurisdiction::International);
    }
    let home = called.home.or_else(|| calling?.country)?;
    let is_shared = called.number_type == Some(NumberType::TollFree)
        && called.country.is_some_and(|country| country.calling_code() == home.calling_code());
    if !is_shared && called.country.is_none_or(|country| !country.is_same_nation(home)) {
        return Some(Jurisdiction::International);
    }
    if !Country::is_in_united_states(home) {
        return Some(Jurisdiction::National);
    }
    let state = |number: &Number| state_of(number.e164()?.strip_prefix("+1")?);
    let from = calling.and_then(state).or_else(|| state_of(jip?));
    Some(match from.zip(state(called)) {
        Some((from, to)) if from == to => Jurisdiction::Intrastate,
        Some(_) => Jurisdiction::Interstate,
        None => Jurisdiction::Indeterminate,
    })
}

/// Returns the postal abbreviation of the US state or territory of a national number. The first
/// three digits, the area code, are enough.
///
/// The assignments are those in libphonenumber 9.0.45, whose Rust port leaves them out. A call to
/// or from an area code that is not listed is `indeterminate`.
#[rustfmt::skip]
fn state_of(national_number: &str) -> Option<&'static str> {
    Some(match national_number.get(..3)?.parse::<u16>().ok()? {
        907 => "AK",
        205 | 251 | 256 | 334 | 659 | 938 => "AL",
        327 | 479 | 501 | 870 => "AR",
        684 => "AS",
        480 | 520 | 602 | 623 | 928 => "AZ",
        209 | 213 | 279 | 310 | 323 | 341 | 350 | 369 | 408 | 415 | 424 | 442 | 510
        | 530 | 559 | 562 | 619 | 626 | 628 | 650 | 657 | 661 | 669 | 707 | 714 | 738
        | 747 | 760 | 805 | 818 | 820 | 831 | 840 | 858 | 909 | 916 | 925 | 949 | 951 => "CA",
        303 | 719 | 720 | 748 | 970 | 983 => "CO",
        203 | 475 | 860 | 959 => "CT",
        202 | 771 => "DC",
        302 => "DE",
        239 | 305 | 321 | 324 | 352 | 386 | 407 | 448 | 561 | 645 | 656 | 689 | 727
        | 728 | 754 | 772 | 786 | 813 | 850 | 863 | 904 | 941 | 954 => "FL",
        229 | 404 | 470 | 478 | 678 | 706 | 762 | 770 | 912 | 943 => "GA",
        671 => "GU",
        808 => "HI",
        319 | 515 | 563 | 641 | 712 => "IA",
        208 | 986 => "ID",
        217 | 224 | 309 | 312 | 331 | 447 | 464 | 618 | 630 | 708 | 730 | 773 | 779
        | 815 | 847 | 872 => "IL",
        219 | 260 | 317 | 463 | 574 | 765 | 812 | 930 => "IN",
        316 | 620 | 785 | 913 => "KS",
        270 | 364 | 502 | 606 | 859 => "KY",
        225 | 318 | 337 | 504 | 985 => "LA",
        339 | 351 | 413 | 508 | 617 | 774 | 781 | 857 | 978 => "MA",
        227 | 240 | 301 | 410 | 443 | 667 => "MD",
        207 => "ME",
        231 | 248 | 269 | 313 | 517 | 586 | 616 | 734 | 810 | 906 | 947 | 989 => "MI",
        218 | 320 | 507 | 612 | 651 | 763 | 952 => "MN",
        235 | 314 | 417 | 557 | 573 | 636 | 660 | 816 | 975 => "MO",
        670 => "MP",
        228 | 601 | 662 | 769 => "MS",
        406 => "MT",
        252 | 336 | 472 | 704 | 743 | 828 | 910 | 919 | 980 | 984 => "NC",
        701 => "ND",
        308 | 402 | 531 => "NE",
        603 => "NH",
        201 | 551 | 609 | 640 | 732 | 848 | 856 | 862 | 908 | 973 => "NJ",
        505 | 575 => "NM",
        702 | 725 | 775 => "NV",
        212 | 315 | 329 | 332 | 347 | 363 | 516 | 518 | 585 | 607 | 631 | 646 | 680
        | 716 | 718 | 838 | 845 | 914 | 917 | 929 | 934 => "NY",
        216 | 220 | 234 | 283 | 326 | 330 | 380 | 419 | 440 | 513 | 567 | 614 | 740
        | 937 => "OH",
        405 | 539 | 572 | 580 | 918 => "OK",
        458 | 503 | 541 | 971 => "OR",
        215 | 223 | 267 | 272 | 412 | 445 | 484 | 570 | 582 | 610 | 717 | 724 | 814
        | 835 | 878 => "PA",
        787 | 939 => "PR",
        401 => "RI",
        803 | 821 | 839 | 843 | 854 | 864 => "SC",
        605 => "SD",
        423 | 615 | 629 | 731 | 865 | 901 | 931 => "TN",
        210 | 214 | 254 | 281 | 325 | 346 | 361 | 409 | 430 | 432 | 469 | 512 | 682
        | 713 | 726 | 737 | 806 | 817 | 830 | 832 | 903 | 915 | 936 | 940 | 945 | 956
        | 972 | 979 => "TX",
        385 | 435 | 801 => "UT",
        276 | 434 | 540 | 571 | 686 | 703 | 757 | 804 | 826 | 948 => "VA",
        340 => "VI",
        802 => "VT",
        206 | 253 | 360 | 425 | 509 | 564 => "WA",
        262 | 274 | 353 | 414 | 534 | 608 | 715 | 920 => "WI",
        304 | 681 => "WV",
        307 => "WY",
        _ => return None,
    })
}
