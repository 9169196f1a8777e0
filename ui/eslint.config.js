import js from "@eslint/js";
import globals from "globals";

const PARSE_MARKUP = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "srcdoc", "write"];

export default [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": ["error", { destructuring: "all" }] } },
  {
    files: ["src/**"],
    languageOptions: { globals: globals.browser },
    rules: {
      "no-restricted-properties": [
        "error",
        ...PARSE_MARKUP.map((property) => ({ property, message: "Log text must never be markup; use dom.js." })),
      ],
    },
  },
  // Tests run in Node, and hand functions to the browser.
  { ignores: ["src/**"], languageOptions: { globals: { ...globals.browser, ...globals.node } } },
];
