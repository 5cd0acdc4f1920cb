"""Prints what the phonenumbers package says of its own example numbers, as JSON."""

import json
import sys

import phonenumbers
from phonenumbers import PhoneNumberFormat, geocoder

examples = []
for region in sorted(phonenumbers.SUPPORTED_REGIONS):
    for kind in sorted(phonenumbers.supported_types_for_region(region)):
        number = phonenumbers.example_number_for_type(region, kind)
        dialled = [(region, phonenumbers.format_number(number, PhoneNumberFormat.NATIONAL))]
        for caller in ("US", "GB", "AU", "JP", "RU"):
            text = phonenumbers.format_out_of_country_calling_number(number, caller)
            dialled.append((caller, text))
        examples.append(
            {
                "e164": phonenumbers.format_number(number, PhoneNumberFormat.E164),
                "country": phonenumbers.region_code_for_number(number),
                "code": str(number.country_code),
                "national": phonenumbers.national_significant_number(number),
                "region": region,
                "dialled": [(at, phonenumbers.normalize_digits_only(text)) for at, text in dialled],
            }
        )

# Most numbers are described by their city, so look for a number that is described by its state.
places = {}
for area_code in range(200, 1000):
    for exchange in range(200, 1000, 9):
        number = phonenumbers.parse(f"+1{area_code}{exchange}0000")
        if phonenumbers.region_code_for_number(number) != "US":
            break
        place = geocoder.description_for_number(number, "en")
        if place and "," not in place and place != "United States":
            places[area_code] = place
            break
json.dump({"examples": examples, "places": places}, sys.stdout)
