"""One sentence in eight languages, for the demo and for benchmarks that must need no data."""

# Model-written, and not checked by speakers.
# Each means to say: "The children are reading books at school today."
SENTENCES = {
    "English": "The children are reading books at school today.",
    "Polish": "Dzieci czytają dzisiaj książki w szkole.",
    "Greek": "Τα παιδιά διαβάζουν βιβλία στο σχολείο σήμερα.",
    "Arabic": "يقرأ الأطفال الكتب في المدرسة اليوم.",
    "Hindi": "आज बच्चे स्कूल में किताबें पढ़ रहे हैं।",
    "Telugu": "ఈ రోజు పిల్లలు పాఠశాలలో పుస్తకాలు చదువుతున్నారు.",
    "Burmese": "ဒီနေ့ ကလေးတွေ ကျောင်းမှာ စာအုပ်ဖတ်နေကြတယ်။",
    "Japanese": "今日、子供たちは学校で本を読んでいます。",
}
