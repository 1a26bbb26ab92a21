// The scripts' own words, which the server puts in the page in its language.
"use strict";

const WORDS = JSON.parse(document.getElementById("words").textContent);

const say = (name, values = {}) => WORDS[name].replace(/\{(\w+)\}/g, (_, field) => values[field]);
